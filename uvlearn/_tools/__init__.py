"""What stands on the model: comparisons, studies and publication tables."""
