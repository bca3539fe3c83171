"""Stage four: trends, errors, baselines, and what each source is."""
