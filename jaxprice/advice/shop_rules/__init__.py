"""A shop's rules for its prices, and the best plans that keep them."""
