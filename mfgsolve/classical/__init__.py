"""Solvers without neural networks, driven by the same primitives."""
