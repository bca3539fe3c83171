"""Choosing the model from the data. The outcome is a `Plan`."""
