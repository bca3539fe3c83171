"""From fluxes to magnitudes."""
