"""What the lessons rely on. tutorials/execute.py runs the lessons themselves."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from conftest import ROOT

LESSONS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def first_cell(lesson):
    cells = json.loads(lesson.read_text(encoding="utf-8"))["cells"]
    return "".join(next(cell["source"] for cell in cells if cell["cell_type"] == "code"))


def start(folder):
    program = f"{first_cell(LESSONS[0])}\nimport ferry, gridworld\nprint(gridworld.__file__)"
    return subprocess.run([sys.executable, "-I", "-c", program], cwd=folder, capture_output=True, text=True)


def test_every_lesson_begins_alike():
    assert len({first_cell(lesson) for lesson in LESSONS}) == 1


def test_a_lesson_alone_says_what_it_needs_and_then_finds_it():
    advice = start(".").stderr
    assert "upload that folder as a zip" in advice and "pip install -q mujoco " in advice  # Colab has all the rest
    shutil.copytree(ROOT / "tutorials", "unzipped/tutorials")
    for module in ("gridworld", "diffusion", "features"):
        Path(f"unzipped/{module}.py").touch()
    assert "unzipped" in start(".").stdout


@pytest.mark.parametrize("folder", [ROOT, ROOT / "tutorials"])
def test_a_lesson_starts_from_the_root_or_from_its_own_folder(folder):
    assert start(folder).returncode == 0


DRAW = "self.sample(s, self.plan_steps, self.particles)"
ANSWERS = {  # to lesson 4, as students write them, and whether each is right
    "backup(self, s, t): return self.phi(s) + self.gamma * self.sample(t, self.backup_steps).squeeze(1)": True,
    "backup(self, s, t): return self.phi(s) + self.gamma * self.sample(t, self.backup_steps, 8).mean(1)": False,
    "backup(self, s, t): return self.phi(s) + self.gamma * self.sample(t, self.plan_steps)[:, 0]": False,
    f"choose(self, x, w): return torch.stack([max({DRAW}[0], key=w.dot) for s in x.split(1)])": True,
    f"choose(self, s, w): return torch.stack([min(psi, key=w.dot) for psi in {DRAW}])": False,
    "sample(self, s, k, n=1): return torch.stack([one(self, s, k) for _ in range(n)], 1)": True,
    "sample(self, s, k, n=1): return torch.stack([one(self, s, k)] * n, 1)": False,
    "infer_task(self, s, r): return fit(self.phi(s), r, self.ridge)": True,
    "infer_task(self, s, r): return fit(self.phi(s), r, 1e-8)": False,
    "losses(self, s, a, psi): return self.live_readout.loss(a, self.cue(s, psi))": False,
    "act(self, s, w): return self.readout.sample(self.cue(s, self.choose(s, w)), 5, self.limit)": False,
}


@pytest.mark.parametrize(("answer", "is_right"), ANSWERS.items())
def test_a_right_answer_passes_in_any_form_and_a_wrong_one_gets_a_hint(monkeypatch, capsys, answer, is_right):
    monkeypatch.syspath_prepend(ROOT / "tutorials")
    lesson = pytest.importorskip("lesson")
    agent, fit = lesson.recall("4_dispo", "Agent", "fit")
    names = {"torch": torch, "fit": fit}
    names["one"] = lambda self, s, k: self.origin(s) + self.scale * self.outcome.sample(self.z(s), k, self.limit)
    exec(f"def {answer}", names)
    lesson.adopt(agent, names[answer.split("(")[0]])
    said = capsys.readouterr().out
    assert ("Correct." in said) == is_right and "Traceback" not in said


SUM = "sum(0.8**t * self.phi(x) for t, x in enumerate([s, *f.unbind(1)][:8]))"


@pytest.mark.parametrize(("power", "is_right"), [(8, True), (7, False)])
def test_a_longer_backup_passes_in_another_form_than_the_solution(monkeypatch, capsys, power, is_right):
    monkeypatch.syspath_prepend(ROOT / "tutorials")
    lesson = pytest.importorskip("lesson")
    walker, toy, few = lesson.recall("4b_departures", "Walker", "toy", "few")
    names = {}
    exec(f"def backup(self, s, f): return {SUM} + 0.8**{power} * self.sample(f[:, -1], 5)[:, 0]", names)
    lesson.adopt(walker, names["backup"], try_on=(toy, few[0], few[2]))
    assert ("Correct." in capsys.readouterr().out) == is_right == (walker.backup is names["backup"])
