"""All that is known of one image, and aligning two of them."""
