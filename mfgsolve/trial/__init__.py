"""The function that is trained: a network, inside all that the economics says about it in advance."""
