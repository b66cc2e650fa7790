"""The form of method `tt` whose covariance is one Kronecker product, and whose mean is whole."""
