"""The shipped run folder: a model of the medium ant maze, trained on the project's own recording.

It is what this gave in version 0.2.0, with the default settings and seed. Today's turns back less readily.
python train_d4rl.py --env antmaze-medium-diverse --episodes 0 --out DIR
"""

from pathlib import Path

FOLDER = Path(__file__).parent
