"""Stage three: each frame subtracted and measured."""
