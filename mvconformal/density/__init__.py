"""A predictive density: Gaussian mixtures whose weights follow the predictors."""
