"""Measures of marginal and conditional coverage, on arrays."""
