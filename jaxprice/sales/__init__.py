"""Files and data frames to checked arrays."""
