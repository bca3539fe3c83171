"""Each frame's result on disk, under a name that only the same inputs and settings lead to."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from astropy.table import Table

from .. import __version__
from ..errors import InputError
from ..io.saving import atomic
from .frames import Source, fingerprint
from .running import Failure, Runner, Task

SCRATCH_BYTES = 2e9


class Store:
    """With no folder, nothing is kept."""

    def __init__(self, folder: Any) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        if self.folder:
            try:
                (self.folder / "frames").mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(
                    f"The folder {folder} cannot be made ({error.strerror}). Choose another."
                ) from error

    def path(self, name: str, suffix: str, *inputs: Any) -> Path:
        assert self.folder
        label = re.sub(r"[^\w.-]", "_", name)[-80:]
        return self.folder / "frames" / f"{label}.{fingerprint(__version__, *inputs)}{suffix}"

    @contextmanager
    def scratch(self, size: int) -> Iterator[Path | None]:
        """A private folder for this many bytes, or None if they would strain the disk."""
        parent = self.folder / "frames" if self.folder else Path(tempfile.gettempdir())
        for stale in parent.glob("scratch-*") if self.folder else ():  # left by a killed run
            shutil.rmtree(stale, ignore_errors=True)
        if not 0 < size < min(SCRATCH_BYTES, shutil.disk_usage(parent).free / 4):
            yield None
            return
        with tempfile.TemporaryDirectory(
            prefix="scratch-", dir=parent, ignore_cleanup_errors=True
        ) as name:
            yield Path(name).absolute()

    def tables(
        self, runner: Runner, stage: str, task: Task, sources: Sequence[Source], inputs: str
    ) -> list[Table | Failure]:
        """The task's table for each frame: from the folder if it is there, else made and saved."""
        paths = [
            self.folder and self.path(f"{s.name}.{stage}", ".ecsv", inputs, s.fingerprint)
            for s in sources
        ]
        outcomes: list[Any] = [path and _saved(path) for path in paths]
        missing = [index for index, outcome in enumerate(outcomes) if outcome is None]
        for position, outcome in runner.run(
            stage, task, [sources[i] for i in missing], len(sources) - len(missing)
        ):
            index = missing[position]
            outcomes[index] = outcome
            if (path := paths[index]) and not isinstance(outcome, Failure):
                with atomic(path, overwrite=True) as scratch:
                    outcome.write(scratch, format="ascii.ecsv")
        return outcomes


def _saved(path: Path) -> Table | None:
    """None for a file that is absent or damaged, so that its frame is done again."""
    try:
        text = path.read_text()
        table = Table.read(text.splitlines(), format="ascii.ecsv", fill_values=None)
    except (OSError, ValueError, TypeError, KeyError):
        return None
    return table if text.endswith("\n") and table.meta.get("rows") == len(table) else None
