"""The driver of a fit: which method, by which route, and the stages in their order."""
