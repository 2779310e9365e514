"""``covariance="auto"``: Σ(x) as a weighted sum of the other models."""
