"""Maximisers: one driver, and a step rule for each method."""
