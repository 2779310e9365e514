"""What the covariance models share: EM, starting values, and safeguards for log-variances."""
