"""The meaning of each flag bit. Stored files depend on these values."""

from enum import IntFlag


class PixelFlag(IntFlag):
    """Bits of `DIAResult.flags`. All but ``REJECTED`` also set the mask.

    Examples
    --------
    >>> from astropy_dia import PixelFlag
    >>> PixelFlag(5).name
    'BAD_TARGET|SATURATED'
    """

    #: Masked, not finite or zero-filled in the target.
    BAD_TARGET = 1
    #: Masked, not finite, zero-filled or not covered in the reference.
    BAD_REFERENCE = 2
    #: Saturated in either image.
    SATURATED = 4
    #: The kernel reaches beyond the edge of the convolved image.
    EDGE = 8
    #: The kernel carries enough of a bad pixel here to matter against the noise.
    NEAR_BAD = 16
    #: An outlier, left out of the fit. It may be the supernova.
    REJECTED = 32
    #: A hot or dead pixel, a cosmic ray or a bad line that was found in either image, or what
    #: the kernel spreads of one.
    DEFECT = 64


class SourceFlag(IntFlag):
    """Bits of the ``flags`` and ``notes`` columns of photometry, candidates and light curves.

    A flag says that the error cannot be trusted, or that the thing is no point source. The same
    bit in ``notes`` says that the error already allows for the trouble.

    Examples
    --------
    >>> from astropy_dia import SourceFlag
    >>> SourceFlag.DIPOLE in SourceFlag(5)
    True
    """

    #: Masked pixels hide the source's core or, as a note, lie beside it.
    MASKED = 1
    #: Nothing could be measured: off the image, mostly masked, or the frame failed.
    NO_DATA = 2
    #: A lobe of the other sign lies beside it, as from motion or misalignment.
    DIPOLE = 4
    #: Sharper than a star: a cosmic ray or a hot pixel.
    SPIKE = 8
    #: Part of a long, thin feature such as a satellite trail.
    TRAIL = 16
    #: No larger than what other bright stars leave in this subtraction.
    STAR_RESIDUAL = 32
    #: Not shaped like the PSF, or too close to other listed sources to be told from them.
    POOR_FIT = 64
    #: Nothing fixes the scale factor here or, as a note, the subtraction is uncertain around here.
    POOR_FRAME = 128
    #: The kernel rests so much on this place that it took up most of any change. Exclude it.
    ABSORBED = 256
    #: In a light curve, the source's flux could not be told from its host's light, so ``flux``
    #: has an unknown offset. ``diff_flux`` is good. This is only ever a note.
    NO_BASELINE = 512
    #: It is a hole in one image, or lay on dust or another fault that is fixed to the detector.
    BLEMISH = 1024
