"""Which products compete, and how: a regression pooled over products and stores."""
