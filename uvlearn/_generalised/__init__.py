"""Poisson and logit, as a loop of least squares."""
