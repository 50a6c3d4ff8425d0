"""Dynamic programming and planning in discrete time."""
