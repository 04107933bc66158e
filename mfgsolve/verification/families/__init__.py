"""The five families of checks. Each has a function `checks` of the `Evidence`."""
