"""Measuring a difference image: PSF, photometry, decorrelation and detection."""
