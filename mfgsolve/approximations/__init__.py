"""Finite representations of the distribution."""
