"""Hiding and listing the warnings of one thread, without touching those of the others.

`warnings.catch_warnings` swaps the whole process's filters, so two threads that overlap in it
can leave every warning switched off. Here one filter stays in place and matches only on a
thread that asked for it.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_THREAD = threading.local()
_FILTERS_LOCK = threading.Lock()


class _WhileCapturing:
    """Stands where a filter has its compiled pattern for the message."""

    #: Matches nothing, for libraries that copy the filters to their workers by pattern.
    pattern = "(?!)"

    def match(self, text: str) -> bool:
        texts = getattr(_THREAD, "texts", None)
        if texts is not None:
            texts.append(str(text))
        return texts is not None


_FILTER = ("ignore", _WhileCapturing(), Warning, None, 0)


@contextlib.contextmanager
def captured_warnings() -> Iterator[list[str]]:
    """Hide every warning that this thread issues within the block, and list their texts."""
    with _FILTERS_LOCK:
        filters: Any = warnings.filters
        if not filters or filters[0] is not _FILTER:
            filters[:] = [_FILTER, *(entry for entry in filters if entry is not _FILTER)]
        # A warning that was shown before is dropped ahead of the filters, unless they changed.
        warnings.simplefilter("ignore", _NeverIssued, append=True)
    outer = getattr(_THREAD, "texts", None)
    texts: list[str] = []
    _THREAD.texts = texts
    try:
        yield texts
    finally:
        _THREAD.texts = outer


class _NeverIssued(Warning):
    """Gives `captured_warnings` a harmless way to mark the filters as changed."""
