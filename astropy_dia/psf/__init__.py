"""The point-spread function of one image, and stars drawn from it."""
