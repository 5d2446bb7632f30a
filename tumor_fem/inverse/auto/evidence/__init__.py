"""The dense algebra that sizes the priors and the errors from the data."""
