import sys
from pathlib import Path

import numpy as np
import pytest

import gridworld as g
from domains.grid import Grid


def random_world(seed):
    """A random grid that is large enough for the checks, with a discount and a horizon that crosses it."""
    rng = np.random.default_rng(seed)
    while True:
        marks = rng.choice([".", "#"], rng.integers(2, 5, 2), p=[0.7, 0.3])
        marks[0, 0] = "."
        grid = Grid("\n".join(map("".join, marks)))
        if 4 <= (horizon := len(grid.longest_way())) <= 7:
            return grid, rng.uniform(0.5, 0.97), horizon, rng


@pytest.mark.parametrize("seed", range(12))
def test_every_check_holds_on_random_worlds(seed):
    grid, gamma, horizon, rng = random_world(seed)
    some = g.thin_out(grid, rng)
    tables, fewer = (g.build(data, len(grid), gamma, horizon) for data in (grid.transitions(), some))
    r, scale, offset = grid.rewards(100, rng), rng.uniform(0.1, 10), rng.choice([0, -20, 3])
    checks = [
        g.full_coverage(grid, tables, gamma, r),
        g.partial_coverage(grid, some, fewer, gamma, r),
        g.stitching(grid, gamma, horizon, scale, offset),
        g.shooting(grid, tables, gamma, r[:, seed], rng.integers(len(grid)), rng),
        g.corollary(grid, tables, gamma, r[:, seed]),
        g.slippery(grid, gamma, horizon, scale, offset),
    ]
    assert [check[:3] for check in checks if not check.held] == []


def test_outcomes_are_those_of_the_paths():
    tables = g.build(Grid("..").transitions(), 2, 0.5, 3)
    found = {tuple(psi): p for psi, p in zip(tables[-1][0].psi, tables[-1][0].p, strict=True)}
    assert found == pytest.approx({(1.75, 0): 0.64, (1.5, 0.25): 0.16, (1.25, 0.5): 0.04, (1, 0.75): 0.16})


def faulty_checks(monkeypatch, build):
    monkeypatch.setattr(g, "build", build)
    grid, rng = Grid(), np.random.default_rng(0)
    tables, r, some = build(grid.transitions(), 10, 0.8, 7), grid.rewards(100, rng), g.thin_out(grid, rng)
    checks = [
        g.full_coverage(grid, tables, 0.8, r),
        g.partial_coverage(grid, some, build(some, 10, 0.8, 7), 0.8, r),
        g.stitching(grid, 0.8, 7),
        g.shooting(grid, tables, 0.8, np.eye(10)[1], 0, rng),
        g.corollary(grid, tables, 0.8, r[:, 0]),
        g.slippery(grid, 0.8, 7),
    ]
    return {check.name for check in checks if not check.held}


def test_a_wrong_discount_in_the_backup_trips_the_checks(monkeypatch):
    build = g.build
    failed = faulty_checks(monkeypatch, lambda data, cells, gamma, horizon: build(data, cells, 0.1, horizon))
    assert failed >= {"Full coverage", "Partial coverage", "Stitching", "Random shooting", "Luck breaks it"}


def test_a_wrong_readout_trips_the_corollary(monkeypatch):
    build = g.build
    failed = faulty_checks(monkeypatch, lambda data, *rest: build([(s, 4 - a, to) for s, a, to in data], *rest))
    assert "Its corollary" in failed


def test_a_removed_transition_trips_the_checks_that_need_it(monkeypatch):
    build = g.build
    failed = faulty_checks(monkeypatch, lambda data, *rest: build([step for step in data if step != (8, 4, 9)], *rest))
    assert {"Full coverage", "Stitching"} <= failed


@pytest.mark.parametrize("text", [".....\n" * 4, "." * 12])
def test_the_maps_that_the_manual_allows_are_taken(text):
    assert g.choose_horizon(Grid(text)) >= len(Grid(text).longest_way())


def test_an_untrained_agent_fails_the_bridge():
    assert not g.bridge(Grid(), g.replace(g.BRIDGE, steps=1, width=8, particles=2)).held


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_maps_as_people_save_them(encoding, end):
    Path("map.txt").write_bytes(end.join(["", "G.# ", "", "...", "", ""]).encode(encoding))
    grid = Grid.read(Path("map.txt"))
    assert (grid.xy.tolist(), grid.goal) == ([[0, 0], [1, 0], [0, 1], [1, 1], [2, 1]], 0)


def run(monkeypatch, text, *flags):
    Path("map.txt").write_text(text)
    monkeypatch.setattr(sys, "argv", ["gridworld.py", "--map", "map.txt", "--exact-only", *flags])
    monkeypatch.setattr(g.grid_plots.plt, "show", lambda: None)
    return g.main()


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("....\n\n...", [], "line 3: 3 cells"),
        ("....\n..x.", [], "line 2: unknown character 'x'"),
        ("........\n" * 8, [], "too large"),
        ("..", [], "too small"),
        ("....\n.#..", ["--goal", "1", "1"], "is a wall"),
    ],
)
def test_bad_maps_are_refused(monkeypatch, capsys, text, flags, cause):
    assert run(monkeypatch, text, *flags) == 1 and cause in capsys.readouterr().err


def test_the_script_draws_and_its_exit_code_follows_the_checks(monkeypatch):
    assert run(monkeypatch, "...\n#..", "--goal", "2", "0") == 0
    assert len(list(Path("runs/gridworld").glob("*.png"))) == 4
    monkeypatch.setattr(g, "EXACT", -1)
    assert run(monkeypatch, "...\n#..") == 1
