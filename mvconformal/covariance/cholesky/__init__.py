"""`LogCholesky` and `Constant`: Σ(x) in modified Cholesky form."""
