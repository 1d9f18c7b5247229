"""A check that recordings, runs and the gridworld's figures share."""

import os
import uuid
from pathlib import Path

from dispo_system.checks import Refusal


def check_writable(folder: Path) -> None:
    """Fail now, and not after the work, if `folder` cannot be made or written to."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    probe = nearest / f".probe-{uuid.uuid4().hex}"  # on Windows, `tempfile` would try other names for hours
    try:
        probe.touch(exist_ok=False)
        probe.unlink()
    except OSError as error:
        raise Refusal(f"{folder}: cannot write there ({error.strerror})") from error
