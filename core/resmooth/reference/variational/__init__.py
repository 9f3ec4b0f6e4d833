"""4D-Var, its minimiser and its background covariances."""
