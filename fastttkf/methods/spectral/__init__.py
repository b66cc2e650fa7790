"""Method `spectral`: a covariance that is diagonal in the cosine basis."""
