"""Building and reading the columns of a table that may be larger than the memory."""

import mmap
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from astropy import units as u
from astropy.table import Column
from astropy.time import Time
from astropy.timeseries import TimeSeries

from ...core.arrays import Array
from ...core.threads import pieces
from ...errors import InputError

#: A row takes some 400 bytes in memory and as many in ECSV. A table with more rows than this
#: keeps its columns in temporary files, and the command saves it as a binary table.
MANY_ROWS = 1_000_000
#: Such a table is read this many rows at a time.
ROWS_AT_ONCE = 200_000


class LightCurves(TimeSeries):
    """A time series whose ``period`` column is called ``source_period`` within lightkurve.

    There a column would hide the period that a curve was folded on.
    """

    def __astropy_table__(self, cls: type, copy: bool, **options: Any) -> TimeSeries:
        plain = TimeSeries.__new__(TimeSeries)
        vars(plain).update(vars(self))
        if "period" in self.colnames and cls.__module__.startswith("lightkurve"):
            plain = plain.copy()
            plain.rename_column("period", "source_period")
            return plain
        return plain.copy() if copy else plain


class ColumnWriter:
    """Takes some rows at a time."""

    def __init__(self, rows: int) -> None:
        self.rows = rows
        self.parts: dict[str, Any] = {}
        self.kinds: dict[str, tuple[np.dtype[Any], u.UnitBase | None]] = {}

    def add(self, columns: dict[str, Array], count: int) -> None:
        """A column of one value stands for all ``count`` rows."""
        for name, column in columns.items():
            dtype, _ = self.kinds.setdefault(name, (column.dtype, getattr(column, "unit", None)))
            values = np.broadcast_to(np.asarray(column, dtype), count)
            if self.rows <= MANY_ROWS:
                self.parts.setdefault(name, []).append(values)
                continue
            try:
                if name not in self.parts:
                    self.parts[name] = tempfile.TemporaryFile()  # noqa: SIM115  (it outlives this)
                self.parts[name].write(values.tobytes())
            except OSError as error:
                raise InputError(
                    f"The table of {self.rows:,} rows does not fit in {tempfile.gettempdir()} "
                    f"({error.strerror}). Set TMPDIR to a folder with more room."
                ) from error

    def finish(self, time: Time, meta: dict[str, Any]) -> TimeSeries:
        columns: dict[str, Any] = {"time": time}
        for name, (dtype, unit) in self.kinds.items():
            parts = self.parts.pop(name)
            values = np.concatenate(parts) if isinstance(parts, list) else _mapped(parts, dtype)
            columns[name] = Column(values, name, copy=False) if unit is None else values << unit
        return LightCurves(columns, meta=meta, copy=False)


def _mapped(file: IO[bytes], dtype: np.dtype[Any]) -> Array:
    """The file's values, which take memory only while they are in use."""
    with file:
        file.flush()
        return np.frombuffer(mmap.mmap(file.fileno(), 0), dtype)


def release(column: Any) -> None:
    """Give back the memory of a column that lies in a file. Its values stay as they are."""
    while (base := getattr(column, "base", getattr(column, "obj", None))) is not None:
        column = base
    if isinstance(column, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        column.madvise(mmap.MADV_DONTNEED)


def parts_of(column: Any) -> Iterator[tuple[slice, Array]]:
    for part in pieces(len(column), ROWS_AT_ONCE):
        yield part, np.array(column[part].mjd if isinstance(column, Time) else column[part])
        release(column)


def group_rows(column: Any) -> tuple[Array, Array]:
    """The first row of each value, in order of appearance, and each row's place among those."""
    places: dict[Any, int] = {}
    first: list[int] = []
    index = np.empty(len(column), np.int32)
    for part, values in parts_of(column):
        distinct, rows, inverse = np.unique(values, return_index=True, return_inverse=True)
        keys = distinct.tolist()
        for row in np.argsort(rows):
            if keys[row] not in places:
                places[keys[row]] = len(first)
                first.append(part.start + rows[row])
        index[part] = np.array([places[key] for key in keys])[inverse]
    return np.array(first, int), index


def values_at(column: Any, rows: Array) -> Array:
    """The values at these rising rows."""
    if isinstance(column, Time):
        return np.array(column[rows].mjd)
    found = [
        values[rows[(rows >= p.start) & (rows < p.stop)] - p.start]
        for p, values in parts_of(column)
    ]
    return np.concatenate([np.array(column[:0]), *found])
