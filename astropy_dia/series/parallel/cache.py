"""Each frame's result on disk, under a name that only the same inputs and settings lead to."""

import hashlib
import json
import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...core.arrays import Array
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

    arrays: dict[str, Array]
    facts: dict[str, Any]


class Cache:
    """With no folder, nothing is kept."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder).expanduser()

    def create(self) -> None:
        try:
            if self.folder:
                (self.folder / CACHE).mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"The folder {self.folder} cannot be made ({error.strerror}). Choose another."
            ) from error

    def path(self, name: str, suffix: str, *inputs: Any) -> Path:
        assert self.folder
        label = re.sub(r"[^\w.-]", "_", name, flags=re.ASCII)[-LABEL_LENGTH:]
        return self.folder / CACHE / f"{label}.{fingerprint(_CODE, *inputs)}{suffix}"

    def seal(self, path: Path) -> None:
        """Note a file's checksum, by which `is_whole` knows it again."""
        with atomic(path.with_suffix(".sha256"), overwrite=True) as scratch:
            scratch.write_bytes(_digest(path))

    def is_whole(self, path: Path) -> bool:
        try:
            return path.with_suffix(".sha256").read_bytes() == _digest(path)
        except OSError:
            return False

    @contextmanager
    def scratch(self, size: float) -> Iterator[Path | None]:
        """A private folder for this many bytes, or None if they would strain the disk."""
        parent = self.folder / CACHE if self.folder else Path(tempfile.gettempdir())
        for stale in parent.glob("scratch-*") if self.folder else ():  # left by a killed run
            shutil.rmtree(stale, ignore_errors=True)
        if not 0 < size < min(SCRATCH_BYTES, SCRATCH_SHARE * shutil.disk_usage(parent).free):
            yield None
            return
        with tempfile.TemporaryDirectory(
            prefix="scratch-", dir=parent, ignore_cleanup_errors=True
        ) as name:
            yield Path(name).absolute()

    def records(
        self, runner: Runner, stage: str, task: Task, exposures: Sequence[Exposure], inputs: str
    ) -> Iterator[tuple[int, Record | Failure]]:
        """Each frame's index and record, in no order: from the folder, or else made and saved."""
        paths = [
            self.folder and self.path(f"{s.name}.{stage}", ".npz", inputs, s.fingerprint)
            for s in exposures
        ]
        missing = []
        for index, path in enumerate(paths):
            if record := path and _saved(path):
                yield index, record
            else:
                missing.append(index)
        waiting = [exposures[index] for index in missing]
        for position, outcome in runner.run(stage, task, waiting, len(exposures) - len(missing)):
            if (path := paths[missing[position]]) and isinstance(outcome, Record):
                _save(outcome, path)
            yield missing[position], outcome


def _digest(path: Path) -> bytes:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest().encode()


def _save(record: Record, path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    arrays: dict[str, Any] = record.arrays | {"facts": np.array(json.dumps(record.facts).encode())}
    with atomic(path, overwrite=True) as scratch:
        np.savez(scratch, **arrays)


def _saved(path: Path) -> Record | None:
    """None for a file that is absent or fails its checksums, so that its frame is done again."""
    try:
        with path.open("rb") as stream, np.load(stream, allow_pickle=False) as archive:
            if archive.zip.testzip():
                return None
            arrays = dict(archive)
        facts = json.loads(arrays.pop("facts").item())
    except Exception:  # damage can surface as nearly any error of zipfile's or NumPy's
        return None
    return Record(arrays, facts)
