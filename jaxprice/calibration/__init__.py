"""From sales histories to fitted markets and forecasts."""
