"""Which column to take for what."""
