"""Networks, and the functions built around them."""
