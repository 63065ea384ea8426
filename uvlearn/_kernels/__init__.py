"""The compiled core: every loop over rows or clusters."""
