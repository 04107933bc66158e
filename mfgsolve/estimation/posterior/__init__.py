"""From a likelihood and priors to a mode and draws."""
