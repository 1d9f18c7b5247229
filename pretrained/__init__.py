"""The shipped run folder: a model of the medium maze, trained on the project's own stand-in. To rebuild it:

    python train_d4rl.py --env antmaze-medium-diverse --episodes 0 --set still_weight=1 --out DIR

with no D4RL file in its cache, and copy DIR's checkpoint.npz, config.json and losses.csv here.
Models differ in how long they linger on the way back to the start. This is one of the quicker of five that were tried.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
SETTINGS = "still_weight=1"
