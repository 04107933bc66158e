"""The checks of a trained network, and their report."""
