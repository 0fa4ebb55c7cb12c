"""How readings err: the causes, their covariance by time scale, and the loss."""
