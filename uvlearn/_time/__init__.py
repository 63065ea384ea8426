"""The one reader of `time`: its order, its steps, and what is in doubt about them."""
