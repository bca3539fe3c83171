"""Fitting a chosen model: the pixels, their weights, and the loop."""
