"""Matching one image to another: `choose` makes a plan, and `solve` fits it."""
