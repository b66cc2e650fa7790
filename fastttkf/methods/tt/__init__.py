"""Method `tt`: mean and covariance as tensor trains."""
