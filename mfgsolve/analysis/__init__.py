"""What is done with a solution."""
