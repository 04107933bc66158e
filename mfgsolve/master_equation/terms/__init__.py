"""The terms of the master equation at points. `residual.TERMS` lists them."""
