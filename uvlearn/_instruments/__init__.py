"""Instrumental variables, as least squares on the fitted first stage."""
