"""Images from files and objects, with their masks, noise maps and PSFs."""
