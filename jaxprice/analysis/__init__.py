"""What a solution implies: steady states, sensitivities and price dynamics."""
