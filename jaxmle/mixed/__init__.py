"""Random terms, and the likelihoods that integrate them out."""
