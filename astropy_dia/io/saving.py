"""Writing files so that none is left half-written or replaced unasked."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError


def check_destination(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give a file name.")
    if not overwrite and os.path.lexists(path):
        raise ExistingFileError(f"{path} exists. Choose another name, or ask to overwrite it.")
    if not path.parent.is_dir():
        raise InputError(f"The folder {path.parent} does not exist. Create it first.")


class ExistingFileError(InputError, FileExistsError):
    """Both ours and the `OSError` that Astropy's writers raise."""


@contextmanager
def atomic(path: Path, overwrite: bool) -> Iterator[Path]:
    """Give a scratch path that becomes ``path`` only once it is wholly written."""
    check_destination(path, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")
    try:
        yield scratch
        check_destination(path, overwrite)
        scratch.replace(path)
    except OSError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{path} cannot be written ({error.strerror or error}). "
            "Check the folder's space and permissions."
        ) from error
    finally:
        scratch.unlink(missing_ok=True)
