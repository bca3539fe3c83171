"""The result's FITS file. docs/format.rst describes it; old versions must stay readable."""

from .cards import FORMAT_VERSION, annotated_meta
from .compact import cut_down
from .result_file import read, write

__all__ = ["FORMAT_VERSION", "annotated_meta", "cut_down", "read", "write"]
