"""What a raw sales history means, before any demand model is fitted to it."""
