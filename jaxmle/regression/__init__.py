"""`regress` and `compare`, and the results that they give."""
