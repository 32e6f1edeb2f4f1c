"""`fit`: check the input, precondition, run the method, find the covariance, diagnose."""
