"""The second read: the sums that the estimators need. No later stage sees rows."""
