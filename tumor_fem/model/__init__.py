"""The weak form: the only layer that knows the biology."""
