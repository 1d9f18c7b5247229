"""The shipped run folder: a model of the medium maze, trained on the project's own stand-in."""

from pathlib import Path

FOLDER = Path(__file__).parent
