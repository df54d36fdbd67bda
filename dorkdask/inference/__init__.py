"""Fit a model to observations: a surrogate, a sampler of the posterior, and a filter."""
