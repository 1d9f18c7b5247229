"""The shipped run folder: a model of the medium ant maze, trained on the project's own recording.

It is a format 3 run, whose settings are in config.json, and was among the quicker of five to turn back to the start.
To train one of today's, say  python train_d4rl.py --env antmaze-medium-diverse --episodes 0 --out DIR
"""

from pathlib import Path

FOLDER = Path(__file__).parent
