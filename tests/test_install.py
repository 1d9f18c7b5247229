"""`python run` and the install hints. Nothing is fetched: a stand-in for pip notes what it is given."""

import os
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
import venv
from pathlib import Path
from types import SimpleNamespace

import pytest
from conftest import ROOT
from packaging.requirements import Requirement

from dispo_system import console


def packages(*arguments):
    """List what pip would take these arguments to ask for."""
    found, words = [], iter(arguments)
    for word in words:
        if word == "-r":
            for line in (ROOT / next(words)).read_text().splitlines():
                found += packages(*line.split()) if line.startswith("-") else [line] * line[:1].isalpha()
        elif word == "-e":
            next(words)
        elif not word.startswith("-"):
            found.append(word)
    return found


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Call the script's main. `broken` says which requirements have no wheel; `installed` is what pip then has."""
    script = runpy.run_path(str(ROOT / "run"))["main"].__globals__
    world = SimpleNamespace(broken=lambda x: False, installed={}, calls=0)

    def succeeds(*arguments, quiet=False):
        if arguments[:3] != ("-m", "pip", "install"):
            return "import jupyterlab" not in arguments
        world.calls += 1
        asked = [Requirement(x) for x in packages(*arguments[3:])]
        if any(x.name == "ogbench" for x in asked) and "--no-deps" not in arguments:
            asked.append(Requirement("labmaze"))
        if any(map(world.broken, asked)):
            return False
        world.installed |= {x.name: str(x.specifier) for x in asked}
        return True

    def start(command):
        world.started = command[1:]
        return 0

    script |= {"VENV": tmp_path, "PYTHON": Path(sys.executable), "succeeds": succeeds}
    script["os"] = SimpleNamespace(name="posix", chdir=os.chdir, execv=lambda _, command: sys.exit(start(command)))

    def main(*arguments):
        with pytest.raises(SystemExit) as end:
            script["main"](list(arguments))
        return end.value.code

    world.main = main
    return world


def test_a_script_gets_only_the_projects_own_packages_and_only_once(run):
    assert run.main("train_d4rl.py", "--out", "experiments/mine") == run.main("train_d4rl.py") == 0
    assert run.calls == 1 and run.installed["torch"].startswith("==") and not {"ogbench", "pytest"} & {*run.installed}


@pytest.mark.parametrize("command", ["test", "-m experiments.run headline", "experiments/run.py headline"])
def test_tests_and_tables_get_ogbench_where_labmaze_has_no_wheel(run, command):
    run.broken = lambda x: x.name == "labmaze"
    assert run.main(*command.split()) == 0 and run.installed["ogbench"].startswith("==")


@pytest.mark.parametrize("lost", ["minari", "ogbench"])
def test_an_optional_package_costs_only_itself_and_is_tried_again(run, capsys, lost):
    run.broken = lambda x: x.name == lost
    assert run.main("test", "-x") == 0 and run.started == ["-m", "pytest", "-x"]
    assert f"\n{lost}" in "\n" + capsys.readouterr().out
    wanted = {Requirement(x).name for x in packages("-r", "requirements-dev.txt")}
    assert wanted - {*run.installed} == {lost} and run.installed["pytest"].startswith("==")
    run.broken = lambda x: False
    assert run.main("test") == 0 and lost in run.installed


def test_the_newest_versions_stand_in_for_pins_without_wheels(run):
    run.broken = lambda x: bool(x.specifier)
    assert run.main("test") == 0 and {"torch", "pytest", "ogbench"} <= {*run.installed}


@pytest.mark.parametrize(("lost", "command"), [("torch", "gridworld.py"), ("pytest", "test"), ("jupyterlab", "lab")])
def test_what_a_command_cannot_do_without_stops_it_in_one_line(run, lost, command):
    run.broken = lambda x: x.name == lost
    assert run.main(command).endswith("could not be installed")


def test_the_hints_ask_for_what_the_project_declares(monkeypatch):
    def hinted(extra):
        return shlex.split(console.install_hint(extra).rpartition(" install ")[2])

    monkeypatch.setattr(console, "find_spec", lambda name: True)
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert hinted("robotics") == extras["robotics"]
    assert hinted("ogbench") == ["--no-deps", *packages("-r", "requirements-ogbench.txt")]


def test_the_requirements_files_agree_on_every_pin():
    pins = {}
    for path in ROOT.glob("requirements*.txt"):
        for x in map(Requirement, packages("-r", path.name)):
            assert pins.setdefault(x.name, x.specifier) == x.specifier, x.name
    assert {"mujoco", "dm_control"} <= {*pins}


def test_a_hint_runs_the_pip_of_this_very_python(tmp_path):
    """In an environment that is not on the path, and has a space in its name."""
    venv.create("my env", symlinks=os.name != "nt")
    python = tmp_path / "my env" / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    Path("pip.py").write_text("import sys; print(sys.executable, *sys.argv[1:], sep='\\n')")
    shutil.copy(ROOT / "dispo_system/console.py", ".")
    hint = subprocess.check_output([python, "-c", "import console; print(console.install_hint('robotics'))"], text=True)
    given = subprocess.check_output(hint.strip(), shell=True, text=True).splitlines()
    assert given == [str(python), "install", "gymnasium-robotics>=1.4", "mujoco<3.12"]


@pytest.mark.parametrize(
    ("uv", "start"), [("uv", "uv pip install --python py "), (None, "py -m ensurepip && py -m pip")]
)
def test_a_hint_for_an_environment_without_pip(monkeypatch, uv, start):
    monkeypatch.setattr(sys, "executable", "py")
    monkeypatch.setattr(console, "find_spec", lambda name: None)
    monkeypatch.setattr(shutil, "which", lambda name: uv)
    assert console.install_hint("robotics").startswith(start)
