"""Covariances, one kind a file. Code elsewhere asks a covariance, and never asks which it is."""
