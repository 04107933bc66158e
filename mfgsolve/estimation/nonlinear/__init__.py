"""A global solution as a model of data."""
