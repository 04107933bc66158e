"""Paths near a stationary equilibrium: Jacobians, linear responses, transitions and the effect of risk."""
