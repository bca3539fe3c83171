"""The ``astropy-dia`` command. Nothing heavy is imported until a command runs."""

import argparse
import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from functools import cache

from .. import __version__
from . import demo, series, subtract

_VERBS = {"demo": demo, "subtract": subtract, "series": series}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    # The imports make many objects that live on, and searching them for cycles takes 0.4 s.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    from .. import DIAError, DIAWarning  # after the help, since they load Astropy

    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper):  # a name may not fit the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", DIAWarning)
        say_once = cache(lambda text: print(f"warning: {text}", file=sys.stderr))
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        try:
            return _VERBS[arguments.command].run(arguments)
        except (DIAError, OSError) as error:
            print(f"astropy-dia: error: {error}", file=sys.stderr)
            return 1
        except MemoryError:
            print("astropy-dia: error: out of memory. Cut the images into tiles.", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("astropy-dia: interrupted", file=sys.stderr)
            return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="astropy-dia",
        description="Subtract astronomical images, so that only what changed remains.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    for name, verb in _VERBS.items():
        description = verb.PURPOSE.capitalize() + "."
        verb.add_arguments(
            commands.add_parser(
                name, help=verb.PURPOSE, description=description, allow_abbrev=False
            )
        )
    return parser
