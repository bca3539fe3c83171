"""References and catalogues from sky surveys, by an image's place on the sky.

These functions need the extra ``surveys``. Nothing else in the package touches the network.
"""

from .catalogs import get_catalog
from .references import get_reference
from .services import conf

__all__ = ["conf", "get_catalog", "get_reference"]
