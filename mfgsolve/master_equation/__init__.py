"""The unknown functions, equilibrium at an aggregate state, the residual and the simulator."""
