"""Stage two: each filter's reference, with its PSF and its stars."""
