"""A package, so that the tests can share its simulated covariates."""
