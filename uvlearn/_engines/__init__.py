"""Ways to sum over the clusters' compressed rows. The estimators share them."""
