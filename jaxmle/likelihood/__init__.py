"""A model with its data: the layout of the parameters, sums over rows, and derivatives."""
