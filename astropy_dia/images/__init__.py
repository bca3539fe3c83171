"""Reading images, and what must be known of them: noise, defects, stars, alignment."""
