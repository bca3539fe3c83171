"""Series of images: a stacked reference, and light curves."""
