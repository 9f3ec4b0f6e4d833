"""What every method is given: a system, its observations and covariances."""
