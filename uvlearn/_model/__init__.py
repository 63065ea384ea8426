"""A fitted model as a value: what it keeps, what it answers, and its stored format."""
