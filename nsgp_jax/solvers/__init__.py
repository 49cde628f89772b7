"""How the covariance of the observations is factorised."""
