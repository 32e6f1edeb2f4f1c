"""Formulas, named results, plots and table files. pandas is imported on first use."""
