"""The families of checks, each of which reads the `Evidence`. `accuracy.py` runs them in order."""
