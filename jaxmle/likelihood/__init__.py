"""A model with its data: the predictors of the parameters, sums over rows, and derivatives."""
