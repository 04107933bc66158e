"""Economies that have aggregate variables and no distribution, solved by collocation."""
