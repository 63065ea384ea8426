"""The pieces of the public plots."""
