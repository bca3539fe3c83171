"""Which code is running: its version, and a digest of its source."""

import hashlib
import re
import subprocess
from importlib import import_module
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
#: What commits count from if none is tagged, as does `fallback_version` in pyproject.toml.
_UNTAGGED = "0.1.0"
#: Seconds. Git takes milliseconds, unless a network drive has stalled.
_GIT_TIMEOUT = 10


def version() -> str:
    """Git's in a checkout, which may have moved on since it was installed; else the build's."""
    if (_PACKAGE.parent / ".git").exists() and (_PACKAGE.parent / "pyproject.toml").exists():
        try:
            return _checked_out()
        except (OSError, subprocess.SubprocessError):  # no git, or no commit yet
            pass
    # An editable install elsewhere would offer its own, if this copy had none.
    if (_PACKAGE / "_built.py").is_file():
        return import_module(f"{__package__}._built").version
    return f"{_UNTAGGED}+unknown"


def source_digest() -> str:
    """Changes with any edit of the source, which a version need not."""
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        if path.name != "_built.py" and path.is_file():  # editors leave dangling links
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def _checked_out() -> str:
    """Numbered as setuptools_scm numbers a build."""
    described = _git("describe", "--tags", "--long", "--always", "--abbrev=9", "--match=v[0-9]*")
    if tagged := re.fullmatch(r"v(\d[\w.]*\d)-(\d+)-g(\w+)", described):
        release, distance, commit = tagged.groups()
    else:
        release, distance = _UNTAGGED, _git("rev-list", "--count", "HEAD")
        commit = _git("rev-parse", "--short=9", "HEAD")
    edited = _git("status", "--porcelain", "--", _PACKAGE.name)
    if distance == "0" and not edited:
        return release
    following = re.sub(r"\d+$", lambda last: str(int(last[0]) + 1), release)
    return f"{following}.dev{distance}+g{commit}{'.edited' if edited else ''}"


def _git(*arguments: str) -> str:
    return subprocess.run(
        ["git", "--no-optional-locks", "-C", _PACKAGE.parent, *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        check=True,
        text=True,
        errors="replace",
        timeout=_GIT_TIMEOUT,
    ).stdout.strip()
