"""Bases, varying convolution and least squares, on plain arrays."""
