"""Positions and regions from files and objects."""
