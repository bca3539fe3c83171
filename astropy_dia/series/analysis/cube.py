"""The stamps of all sources in all frames, which go to disk when they are many."""

import tempfile

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ..frames.stamps import Stamps

#: Beyond this many bytes the stamps are kept in a temporary file.
MAX_BYTES_IN_MEMORY = 100_000_000


class StampCube:
    """Filled one frame at a time, and read one source at a time."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        #: Where each frame's stamps start and their layout, or None if they could not be cut.
        self._rows: list[tuple[int, np.dtype] | None] = []
        self._last: tuple[int, Stamps] | None = None

    def append(self, stamps: Stamps | None) -> None:
        """Add the next frame's stamps."""
        if stamps is None:
            self._rows.append(None)
            return
        columns = vars(stamps)
        rows = np.empty(len(stamps), [(k, v.dtype, v.shape[1:]) for k, v in columns.items()])
        for name, column in columns.items():
            rows[name] = column
        try:
            self._rows.append((self._file.seek(0, 2), rows.dtype))
            self._file.write(rows.tobytes())
        except OSError as error:
            raise InputError(
                f"The sources' stamps do not fit in {tempfile.gettempdir()} ({error.strerror}). "
                "Set TMPDIR to a folder with more room."
            ) from error

    @property
    def is_empty(self) -> bool:
        return not any(self._rows)

    def reorder(self, order: Array) -> None:
        self._rows = [self._rows[index] for index in order] if self._rows else []

    def __getitem__(self, source: int) -> Stamps:
        """Return one source's stamps, with a row for each frame. Missing ones are all masked."""
        if self._last and self._last[0] == source:
            return self._last[1]
        stand_in, rows = next(filter(None, self._rows)), []
        for start, dtype in (row or stand_in for row in self._rows):
            self._file.seek(start + source * dtype.itemsize)
            rows.append(np.frombuffer(self._file.read(dtype.itemsize), dtype))
        stamps = Stamps(
            *(np.concatenate([row[name] for row in rows]) for name in dtype.names or ())
        )
        stamps.variance[[row is None for row in self._rows]] = np.inf
        self._last = source, stamps
        return stamps

    def close(self) -> None:
        self._file.close()
