"""The estimator, what a fit keeps, and its stored format."""
