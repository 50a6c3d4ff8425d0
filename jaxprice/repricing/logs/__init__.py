"""A game and a rival learned from a log of prices."""
