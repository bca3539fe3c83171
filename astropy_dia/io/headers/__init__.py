"""What a header says: its instrument, units, times, site and WCS."""
