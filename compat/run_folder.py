"""The first release's name for dispo_runs.run_folder, which then also held the training loop."""

import sys
from pathlib import Path

from dispo import PaperDiSPO
from dispo_runs import run_folder
from train_d4rl import train_into
from transitions import Transitions


def finish(agent: PaperDiSPO, data: Transitions, folder: Path) -> PaperDiSPO:
    return train_into(folder, agent, data)


def train(agent: PaperDiSPO, data: Transitions, folder: Path) -> None:
    with run_folder.Log(agent, folder) as log:
        for record in agent.train_steps(data):
            log.add(record)


vars(run_folder).update(finish=finish, train=train)
sys.modules[__name__] = run_folder
