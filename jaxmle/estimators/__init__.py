"""Estimators that are not maximum likelihood."""
