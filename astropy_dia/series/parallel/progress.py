"""Showing how far a long run has come, and the time that is left."""

import sys
from collections.abc import Callable
from typing import Any, TypeAlias

from ...errors import InputError

#: Called with the stage's name, the number of frames done and the number in all.
Progress: TypeAlias = Callable[[str, int, int], None]

#: A stage that ends within this many seconds shows no bar unless one was asked for.
QUIET_SECONDS = 2.0
_LAYOUT = "{desc:8}{percentage:3.0f}% |{bar}| {n}/{total} frames, {remaining} left"


def reporter(progress: Progress | bool | None) -> Progress:
    """The caller's function, a bar, or nothing. None gives a bar where somebody may see it."""
    if callable(progress):
        return progress
    if progress not in (None, True, False):
        raise InputError("progress must be True, False or a function of (stage, done, total).")
    if progress or (progress is None and _is_watched()):
        return _Bar(0.0 if progress else QUIET_SECONDS)
    return lambda stage, done, total: None


def _is_watched() -> bool:
    """In a terminal, or in a notebook, which redraws a line as a terminal does."""
    stream = sys.stderr
    in_notebook = type(stream).__module__.startswith(("ipykernel", "pyodide_kernel"))
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


class _Bar:
    def __init__(self, delay: float) -> None:
        self.delay = delay
        self.bar: Any = None

    def __call__(self, stage: str, done: int, total: int) -> None:
        from tqdm import tqdm

        if self.bar is None:
            if done == total:
                return
            # Frames that were saved earlier must not count towards the pace.
            self.bar = tqdm(
                desc=stage, total=total, initial=done, delay=self.delay, bar_format=_LAYOUT
            )
        self.bar.update(done - self.bar.n)
        if done == total:
            self.bar.close()
            self.bar = None
