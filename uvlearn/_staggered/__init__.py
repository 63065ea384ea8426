"""Staggered adoption, as one regression on cells of cohort and period, and its contrasts."""
