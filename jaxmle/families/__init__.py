"""The built-in families, each written as a user would write it."""
