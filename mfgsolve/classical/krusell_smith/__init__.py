"""The global solution of Krusell and Smith (1998), in which agents forecast a few moments."""
