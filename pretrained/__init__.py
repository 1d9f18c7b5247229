"""The shipped run folder: a model of the medium ant maze, trained on the project's own recording.

It is what this gives, with the default settings and seed:
python train_d4rl.py --env antmaze-medium-diverse --episodes 0 --out DIR
"""

from pathlib import Path

FOLDER = Path(__file__).parent
