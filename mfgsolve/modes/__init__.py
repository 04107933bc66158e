"""The value in modes: finite differences hold its shapes in the agent's states, and a network their coefficients."""
