"""The duopoly on a grid of prices: strategies, values and best responses."""
