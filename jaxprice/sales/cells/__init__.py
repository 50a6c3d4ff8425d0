"""Written cells to numbers and times."""
