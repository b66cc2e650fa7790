"""Running a command, and turning whatever goes wrong into one line and an exit code."""

import codecs
import importlib
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from fastttkf.cli.arguments import parser
from fastttkf.errors import Error, InputError, printable

_PLAIN = {"µ": "u", "×": "x", "²": "^2", "°": " degrees"}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. The exit code is 2 for bad input and 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Some consoles have no µ.
        codecs.register_error("fastttkf", _respelt)
        sys.stdout.reconfigure(errors="fastttkf")
    try:
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            _run(argv)
    except InputError as error:
        return _fail(str(error), 2)
    except Error as error:
        return _fail(str(error), 1)
    except KeyboardInterrupt:
        return _fail("interrupted", 128 + signal.SIGINT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        return _fail(f"{error.filename}: {cause}" if error.filename else cause, 1)
    except MemoryError:
        return _fail("out of memory", 1)
    except Exception as error:
        if os.environ.get("FASTTTKF_TRACEBACK"):
            raise
        hint = "set FASTTTKF_TRACEBACK=1 for details"
        return _fail(f"internal error, {type(error).__name__}: {error} ({hint})", 1)
    for note in dict.fromkeys(str(note.message) for note in notes):
        print(f"fastttkf: note: {printable(note)}", file=sys.stderr)
    return 0


def _respelt(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return _PLAIN.get(error.object[error.start], "?"), error.start + 1


def _run(argv: Sequence[str] | None) -> None:
    arguments = parser().parse_args(argv)
    from fastttkf.readers.compressed import pipes_kept  # only now, since it loads NumPy

    module, _, function = arguments.handler.partition(".")
    # A polite kill unwinds too, and so removes any half-written draft.
    usual = signal.signal(signal.SIGTERM, _terminate)
    # That kernels are being compiled is progress, and no failure.
    log = logging.getLogger("fastttkf")
    handler = logging.NullHandler() if arguments.quiet else logging.StreamHandler(sys.stdout)
    log.addHandler(handler)
    try:
        with pipes_kept():
            getattr(importlib.import_module(f"fastttkf.cli.{module}"), function)(arguments)
        sys.stdout.flush()
    finally:
        log.removeHandler(handler)
        signal.signal(signal.SIGTERM, usual)


def _terminate(number: int, _: object) -> NoReturn:
    sys.exit(128 + number)


def _fail(message: str, code: int) -> int:
    print("fastttkf:", printable(" ".join(message.split())), file=sys.stderr)
    return code
