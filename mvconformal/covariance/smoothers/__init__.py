"""`Kernel` and `Forest`: Σ(x) as a local average of residual products."""
