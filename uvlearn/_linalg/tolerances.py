"""What counts as rounding, where several stages must agree on it."""

# A leverage this close to 1 counts as 1, as in R's dfadjust.
SATURATION = 1e-9
# For contrasts of unit length, a null form or a loading below these is rounding.
FORM_ROUNDING = 1e-8
LOADING_ROUNDING = 1e-7
