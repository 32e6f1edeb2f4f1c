"""Data, the models, and the derivatives that all models share."""
