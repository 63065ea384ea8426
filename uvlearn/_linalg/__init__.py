"""Linear algebra that knows nothing of regressions."""
