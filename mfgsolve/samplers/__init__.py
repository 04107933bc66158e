"""Ways to draw training points."""
