"""Comparisons of methods, and studies that refit a model on many draws."""
