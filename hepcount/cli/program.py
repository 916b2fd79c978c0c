"""One run of the program: where messages go, and the exit code."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from hepcount.cli.arguments import make_parser
from hepcount.cli.messages import Messages, note
from hepcount.errors import HepcountError, HepcountWarning, InputError, in_flags

_FAILED, _BAD_INPUT, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a channel may have a name that the terminal lacks
    try:
        parser, messages = make_parser(), Messages()
        args = parser.parse_args(argv)
        with warnings.catch_warnings():
            warnings.simplefilter("always", HepcountWarning)
            warnings.showwarning = messages.warn
            if "run" in args:
                args.run(args, messages)
            else:
                parser.print_help()
        sys.stdout.flush()
    except HepcountError as error:
        return _fail(in_flags(str(error)), _BAD_INPUT if isinstance(error, InputError) else _FAILED)
    except MemoryError:
        return _fail("out of memory; merge bins, or ask for fewer toys or jobs", _FAILED)
    except KeyboardInterrupt:
        return _fail("interrupted", _INTERRUPTED)
    except OSError as error:
        # Python flushes once more on exit, and would report the same failure with a traceback.
        if sys.__stdout__ is not None and sys.stdout is sys.__stdout__:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED if isinstance(error, BrokenPipeError) else _fail(str(error), _FAILED)
    return 0


def _fail(message: str, code: int) -> int:
    note(f"hepcount: error: {message}")
    return code
