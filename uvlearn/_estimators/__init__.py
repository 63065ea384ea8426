"""The public classes: parameters, docstrings and delegation."""
