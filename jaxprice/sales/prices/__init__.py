"""What was paid for one unit, and what it cost."""
