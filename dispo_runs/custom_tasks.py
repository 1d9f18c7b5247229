"""Turn `--goal X Y` or `--reward FILE.py:FUNCTION` into a task, and say what is wrong with a bad one."""

import inspect
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from dispo_system.checks import as_rewards
from domains import antmaze
from domains.task import Reward, Task


def with_goal(task: Task, goal: np.ndarray, states: np.ndarray) -> Task:
    """Return `task` with another goal. `states` is a sample of the data."""
    name = f"the goal ({goal[0]:g}, {goal[1]:g})"
    if task.maze is None:
        raise ValueError(f"--goal needs a maze, and {task.name} has none; use --reward")
    if not np.isfinite(goal).all():
        raise ValueError(f"{name} is not a point")
    if task.maze.cell(goal) in task.maze.cells("#"):
        raise ValueError(f"{name} is inside a wall; cells are 4 m wide, and the start cell is centred on (0, 0)")
    gap = antmaze.distance(states, goal).min()
    if gap > 2:
        raise ValueError(f"{name} is outside the data: the nearest recorded state is {gap:.1f} m away")
    task = with_reward(task, antmaze.goal_reward(goal), f"goal {goal[0]:g} {goal[1]:g}")
    return replace(task, scores=antmaze.goal_scores(goal))


def with_reward(task: Task, reward: Reward, name: str) -> Task:
    """Return `task` with another reward. Its own idea of success no longer applies."""
    scores = antmaze.upside_down if task.maze else lambda states: {}
    return replace(task, name=Path(name).name, reward=reward, scores=scores, paper=None, goals=(), gallery={})


@contextmanager
def _beside(folder: Path, theirs: dict[str, ModuleType]) -> Iterator[None]:
    """Let imports find the modules in `folder` first, even one named like ours. `theirs` keeps them between calls."""
    names = {module.name for module in pkgutil.iter_modules([str(folder)])} - sys.stdlib_module_names

    def take_out() -> dict[str, ModuleType]:
        return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] in names}

    ours = take_out()
    sys.modules.update(theirs)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        theirs.update(take_out())
        sys.modules.update(ours)


def _source(path: Path) -> str | bytes:
    """Python reads any encoding that a file declares, but not the UTF-16 that Windows' shell writes."""
    raw = path.read_bytes()
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16")
    if b"\0" in raw:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    return raw


def _needs_more_than_states(function: Callable) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind("states")  # a torch module's call takes anything
    except TypeError:
        return True
    except ValueError:  # a built-in function may not say what it takes
        pass
    return False


def from_file(spec: str, sample: np.ndarray, can_end: bool = False) -> Reward:
    """Load a function from states (N, S) to rewards (N,), by running its file, and try it on `sample`.

    A constant is a task only where episodes `can_end`.
    """
    file, _, name = spec.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"--reward takes FILE.py:FUNCTION, not {spec!r}")
    path = Path(file).expanduser().resolve()
    if not path.is_file():
        raise FileNotFoundError(f"{file}: no such file")
    neighbours: dict[str, ModuleType] = {}

    @contextmanager
    def their_code() -> Iterator[None]:
        try:
            with _beside(path.parent, neighbours):
                yield
        except Exception as error:
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
            where = f" at line {lines[-1]}" if lines else ""
            given = f". It is given only states, (N, {sample.shape[1]})" * isinstance(error, TypeError | IndexError)
            raise ValueError(f"{spec} raised {type(error).__name__}{where}: {error}{given}") from error

    module = sys.modules["_dispo_reward"] = ModuleType("_dispo_reward")  # dataclasses and pickle look a module up
    module.__file__ = str(path)
    with their_code():
        exec(compile(_source(path), path, "exec"), vars(module))
    function = getattr(module, name, None)
    if not callable(function):
        raise ValueError(f"{file} has no function named {name!r}")
    if _needs_more_than_states(function):
        raise ValueError(
            f"{spec} must take the states alone: an outcome is a sum of features of states, so a reward can depend on "
            "the state that a step reaches, and not on the action. To charge for actions, record each in the next state"
        )

    def reward(states: np.ndarray) -> np.ndarray:
        with their_code():
            values = function(states.astype(np.float32))  # always the type that it was tried on
        try:
            return as_rewards(values, len(states)).numpy()
        except (TypeError, ValueError) as error:
            raise ValueError(f"{spec}: {error}") from error

    values = reward(sample)
    reward(sample[:1])  # as a single episode will ask
    if np.ptp(values) == 0 and not (can_end and values[0]):
        raise ValueError(f"{spec} is constant ({values[0]:g}) over the data, so no outcome beats another")
    return reward
