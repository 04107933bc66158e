"""Economies: primitives and nothing else."""
