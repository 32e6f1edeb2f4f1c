"""Tests, intervals and measures of fit."""
