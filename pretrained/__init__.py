"""The shipped run folder: a model of the medium maze, trained on the project's own stand-in. To rebuild it:

    python train_d4rl.py --env antmaze-medium-diverse --episodes 0 --out DIR --set SETTINGS

with no D4RL file in its cache, and copy DIR's checkpoint.npz, config.json and losses.csv here.
"""

from pathlib import Path

FOLDER = Path(__file__).parent
# Finer features than the maze's defaults, for sharper rewards, and a planner that sees which way the ant is running.
SETTINGS = "steps=7000 width=256 gamma=0.99 length_scale=0.3 features=256 components=40 context=15,16 particles=128"
