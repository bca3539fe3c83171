"""The kinds of object that the public functions take, as type aliases."""

import os
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, TypeAlias, Union

from astropy import units as u
from astropy.io import fits
from astropy.nddata import NDData
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # these are slow to import, and most calls need none of them
    from astropy.coordinates import SkyCoord
    from astropy.modeling import Model
    from astropy.table import Table
    from regions import PixCoord, Region, Regions

PathLike: TypeAlias = str | os.PathLike[str]
#: Whatever `read_image` reads.
ImageLike: TypeAlias = Union[  # noqa: UP007  (NumPy's ArrayLike does not support |)
    PathLike, NDData, fits.HDUList, fits.PrimaryHDU, fits.ImageHDU, fits.CompImageHDU, ArrayLike
]
RegionsLike: TypeAlias = Union[PathLike, "Region", "Regions", Iterable["Region"], ArrayLike]
PositionsLike: TypeAlias = Union[
    RegionsLike, "SkyCoord", "PixCoord", "Table", Mapping[str, ArrayLike]
]
#: An image of a star, a file of one, or a photutils model.
PSFLike: TypeAlias = Union[ImageLike, "Model"]
#: A number of pixels, or a Quantity in pixels or, where there is a WCS, an angle.
Length: TypeAlias = float | u.Quantity
