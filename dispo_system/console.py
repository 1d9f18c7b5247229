"""Make a script's output survive any console, and end each failure in one line."""

import io
import re
import shutil
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

_EXTRAS = {  # what pip is given; the tests hold these to requirements-ogbench.txt and pyproject.toml
    "ogbench": "--no-deps ogbench==1.2.2 dm_control==1.0.44 mujoco==3.11.0 dm-env==2.0 absl-py lxml scipy",
    "robotics": '"gymnasium-robotics>=1.4" "mujoco<3.12"',
    "video": '"gymnasium[classic-control]"',
}


def install_hint(extra: str) -> str:
    """Return the command that adds an extra to the running Python. A bare `pip` may well belong to another."""
    python = sys.executable
    if not re.fullmatch(r"[\w./\\:-]+", python):  # a space, say
        python = f'"{python}"'
    if find_spec("pip"):
        return f"{python} -m pip install {_EXTRAS[extra]}"
    if shutil.which("uv"):  # its environments have no pip
        return f"uv pip install --python {python} {_EXTRAS[extra]}"
    return f"{python} -m ensurepip && {python} -m pip install {_EXTRAS[extra]}"


def prepare() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a Windows code page has no γ
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"


@contextmanager
def _stoppable() -> Iterator[None]:
    """Within the block, a scheduler's stop is a Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():  # no other thread may handle signals
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before or signal.SIG_DFL)


def exit_code(work: Callable[[], None]) -> int:
    """Do the work. A fault of the input or the machine is told in one line; a bug keeps its traceback."""
    prepare()
    try:
        with _stoppable():
            work()
        return 0
    except KeyboardInterrupt:
        print("\nStopped. The same command goes on from the last checkpoint, if there is one.", file=sys.stderr)
        return 130
    except (ValueError, OSError, FloatingPointError) as error:
        cause = " ".join(str(error).split())
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "memory" not in str(error):
            raise
        cause = "out of memory; try a smaller batch, width, features or particles, or less data"
    print("error:", cause, file=sys.stderr)
    return 1
