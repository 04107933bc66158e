"""The linear solution as a model of data."""
