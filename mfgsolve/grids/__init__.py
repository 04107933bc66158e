"""Grids, and the distributions, generators and results that live on them."""
