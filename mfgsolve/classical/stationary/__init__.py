"""The equilibrium without aggregate risk: the agent's problem, market clearing, extrapolation and calibration."""
