"""Each frame's result on disk, under a name that only the same inputs and settings lead to."""

import json
import os
import re
import shutil
import tempfile
from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.kinds import PathLike
from ...io.saving import atomic
from ...provenance import source_digest
from ..inputs.exposures import Exposure, fingerprint
from ..inputs.listing import CACHE
from .running import Failure, Runner, Task

#: Differences are kept between two passes over the frames only up to this many bytes,
SCRATCH_BYTES = 2e9
#: and up to this share of the disk's free space.
SCRATCH_SHARE = 0.25
#: Letters of a frame's name in that of its result, well within any file system's 255 bytes.
LABEL_LENGTH = 80
#: Taken on import, so that it describes the code that runs even if the files are edited later.
_CODE = source_digest()


@dataclass(frozen=True)
class Record:
    """What a task returns for one frame: arrays, and facts that JSON can hold."""

    arrays: dict[str, Any]
    facts: dict[str, Any]
    #: A file's contents, for the caller to write. It is not saved with the rest.
    attachment: bytes = b""


class Cache:
    """With no folder, nothing is kept."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()
        #: The names of the frames that had to be worked on, for want of a saved result.
        self.worked_on: set[str] = set()

    def check_writable(self) -> None:
        """Before any work, and without making anything."""
        for folder in (self.folder, self.folder / CACHE) if self.folder else ():
            nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
            try:
                tempfile.TemporaryFile(dir=nearest).close()
            except OSError as error:
                raise InputError(
                    f"The folder {folder} cannot be written ({error.strerror}). Choose another."
                ) from error

    def create(self) -> None:
        try:
            if self.folder:
                (self.folder / CACHE).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The folder {self.folder} cannot be made ({error.strerror}). Choose another."
            ) from error

    def path(self, name: str, *inputs: Any) -> Path:
        assert self.folder
        label = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[-LABEL_LENGTH:]
        return self.folder / CACHE / f"{label}.{fingerprint(_CODE, *inputs)}.npz"

    def load(self, name: str, *inputs: Any) -> Record | None:
        """None if it is absent or fails its checksums, so that its frame is done again."""
        if not self.folder:
            return None
        try:
            with self.path(name, *inputs).open("rb") as stream, np.load(stream) as archive:
                arrays = {} if archive.zip.testzip() else dict(archive)
            return Record(arrays, json.loads(arrays.pop("facts").item()))
        except Exception:  # damage can surface as nearly any error of zipfile's or NumPy's
            return None

    def save(self, record: Record, name: str, *inputs: Any) -> None:
        if not self.folder:
            return
        if (path := self.path(name, *inputs)).is_dir():
            shutil.rmtree(path)
        with atomic(path, overwrite=True) as scratch:
            np.savez(scratch, facts=json.dumps(record.facts).encode(), **record.arrays)

    @contextmanager
    def scratch(self, size: float) -> Iterator[Path | None]:
        """A private folder for this many bytes, or None if they would strain the disk."""
        parent = self.folder / CACHE if self.folder else Path(tempfile.gettempdir())
        for stale in parent.glob("astropy-dia-scratch-*") if self.folder else ():  # of a killed run
            shutil.rmtree(stale, ignore_errors=True)
        if not 0 < size < min(SCRATCH_BYTES, SCRATCH_SHARE * shutil.disk_usage(parent).free):
            yield None
            return
        with tempfile.TemporaryDirectory(
            prefix="astropy-dia-scratch-", dir=parent, ignore_cleanup_errors=True
        ) as name:
            yield Path(name).absolute()

    def records(
        self,
        runner: Runner,
        stage: str,
        task: Task,
        exposures: Sequence[Exposure],
        inputs: str,
        again: Container[str] = (),
    ) -> Iterator[tuple[int, Record | Failure]]:
        """Each frame's index and record, in no order: from the folder, or else made and saved.

        The frames named in ``again`` are done whether or not they were saved.
        """
        # A frame's fingerprint costs a reading of its file.
        keys = [(f"{s.name}.{stage}", inputs, self.folder and s.fingerprint) for s in exposures]
        missing = []
        for index, exposure in enumerate(exposures):
            if exposure.name not in again and (record := self.load(*keys[index])):
                yield index, record
            else:
                missing.append(index)
        waiting = [exposures[index] for index in missing]
        self.worked_on |= {exposure.name for exposure in waiting}
        for position, outcome in runner.run(stage, task, waiting, len(exposures) - len(missing)):
            if isinstance(outcome, Record):
                self.save(outcome, *keys[missing[position]])
            yield missing[position], outcome
