"""The first release's name for dispo_system.checkpoints and dispo_system.files."""

import sys

from dispo_system import checkpoints, files

vars(checkpoints).update(check_writable=files.check_writable, write_json=files.write_json)
sys.modules[__name__] = checkpoints
