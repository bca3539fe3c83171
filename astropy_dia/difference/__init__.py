"""From a fitted model to the difference image, its variance and its quality."""
