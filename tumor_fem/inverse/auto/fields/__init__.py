"""An unknown field as a few coefficients, with bounds and a prior."""
