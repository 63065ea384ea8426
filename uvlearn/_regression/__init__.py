"""The first read: the coefficients, and the map from a row to z and e, where Z'Z = I."""
