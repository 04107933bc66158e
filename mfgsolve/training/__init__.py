"""The master equation and its training."""
