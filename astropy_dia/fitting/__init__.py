"""From two images on one grid to their difference: pixel choice, model choice, iteration."""
