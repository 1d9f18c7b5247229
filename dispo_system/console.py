"""Make a script's output survive any console, and end each failure in one line."""

import io
import signal
import sys
import warnings
from collections.abc import Callable


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page has no γ
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"


def exit_code(work: Callable[[], None]) -> int:
    """Do the work. A fault of the input or the machine is told in one line; a bug keeps its traceback."""
    prepare()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # a scheduler's stop is a Ctrl-C
    try:
        work()
        return 0
    except KeyboardInterrupt:
        print("\nStopped. The same command goes on from the last checkpoint.", file=sys.stderr)
        return 130
    except (ValueError, OSError, FloatingPointError) as error:
        cause = " ".join(str(error).split())
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        cause = "out of memory; try a smaller batch, width, features or particles, or less data"
    print("error:", cause, file=sys.stderr)
    return 1
