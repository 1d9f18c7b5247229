"""How a script starts and ends."""

import io
import sys
import warnings
from collections.abc import Callable

import torch

from dispo_system.agent import one_thread
from dispo_system.checks import Refusal


def exit_code(work: Callable[[], int | None]) -> int:
    """Do the work. Our own refusal is told in one line; any other error is a bug, and keeps its traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)  # a Windows code page has no γ
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with one_thread():
            return work() or 0
    except KeyboardInterrupt:
        print("\nStopped. The same command goes on from the last checkpoint, if there is one.", file=sys.stderr)
        return 130
    except Refusal as error:
        print("error:", *str(error).split(), file=sys.stderr)
    except RuntimeError as error:
        if not isinstance(error, torch.OutOfMemoryError) and "DefaultCPUAllocator" not in str(error):
            raise
        print("error: out of memory; try a smaller batch, width, features or particles", file=sys.stderr)
    return 1


def pick_device(name: str) -> str:
    """Without a name, never take MPS, where nets this small may well be slower."""
    device = name if name != "auto" else "cuda" if torch.cuda.is_available() else "cpu"
    try:
        torch.ones(1, device=device).add(1).item()  # an old card is found, and only fails to compute
    except (AssertionError, ImportError, RuntimeError) as error:  # each backend is absent in its own way
        if name != "auto":
            raise Refusal(f"--device {name} is not available here; try --device cpu") from error
        warnings.warn("this build of PyTorch cannot compute on the GPU, so the CPU is used", stacklevel=1)
        return "cpu"
    return device
