"""The shipped run folder: a model of the medium maze, trained on the project's own stand-in. To rebuild it:

    python train_d4rl.py --env antmaze-medium-diverse --episodes 0 --out DIR

with no D4RL file in its cache, and copy DIR's checkpoint.npz, config.json and losses.csv here.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
SETTINGS = ""  # none of its own
