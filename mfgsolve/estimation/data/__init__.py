"""Reads data as people have it, and says how each series relates to a result."""
