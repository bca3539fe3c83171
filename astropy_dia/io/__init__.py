"""Reading images, times, positions and regions, and writing files safely."""
