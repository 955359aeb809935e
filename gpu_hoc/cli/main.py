"""The entry point: runs a command, and turns every expected failure into a message and an exit status."""

import atexit
import errno
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..support.errors import BackendError, ConvergenceError, GreeksWarning, InputError, InputWarning
from .arguments import parser
from .output import say

INTERRUPTED, CLOSED_PIPE = 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", InputWarning)
            warnings.simplefilter("always", GreeksWarning)
            status = options.command(options)
        sys.stdout.flush()
    except (InputError, BackendError) as error:
        say(f"error: {error}")
        return 2
    except ConvergenceError as error:
        say(f"error: {error}")
        return 1
    except BrokenPipeError:
        return CLOSED_PIPE
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL and not error.filename:
            return CLOSED_PIPE
        say(f"error: cannot write {error.filename or 'the output'}: {error.strerror or error}")
        return 2
    except MemoryError:
        say("error: out of memory; price fewer contracts at once")
        return 2
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    return status


def run() -> None:
    # A scheduler stops a job with SIGTERM, or on Windows with SIGBREAK, which should clean up as Ctrl-C does.
    for name in ("SIGTERM", "SIGBREAK"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.default_int_handler)
    # A console or a pipe may have an encoding that lacks some letters, as on Windows.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    status = main()
    try:
        if status not in (INTERRUPTED, CLOSED_PIPE):
            sys.stdout.flush()
            sys.exit(status)
    except OSError:
        pass
    # A normal exit would wait for a running GPU kernel, and flush to a pipe or disk that has failed.
    atexit._run_exitfuncs()
    os._exit(status)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    say(f"note: {message}")
