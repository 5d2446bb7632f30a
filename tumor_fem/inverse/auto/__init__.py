"""The default method: noise and priors from the data, and the uncertainty of the result."""
