"""The fit of each series on its own history, and the pooling of those fits."""
