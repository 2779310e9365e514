"""From a `FitState` to standard errors, tests and average effects."""
