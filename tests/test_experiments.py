import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from conftest import ROOT, wander

import domains
import transitions
from experiments import ablations, cells, page, run, trials


def test_the_results_page_is_what_the_raw_files_give(tmp_path):
    built = page.write(ROOT / "experiments/results", tmp_path).read_text(encoding="utf-8")
    assert built == (ROOT / "docs/results.md").read_text(encoding="utf-8")


def test_a_cell_records_its_origin_and_resumes_at_the_missing_trial(monkeypatch, capsys, ant_file):
    Path("twins").mkdir()
    Path("twins/antmaze-umaze.hdf5").write_bytes(ant_file.read_bytes())
    play, calls = partial(trials.play, replace(domains.task("antmaze-umaze"), steps=5), 2), []
    cell = cells.Cell("tiny", "antmaze-umaze", {"first": play}, seed=3, twin=True, settings={"steps": 2, "width": 8})
    longer = replace(cell, trials=dict.fromkeys(("first", "second"), lambda *_: calls.append(1) or {}))
    for version in (cell, longer):
        monkeypatch.setitem(run.CELLS, "tiny", version)
        monkeypatch.setitem(run.TABLES, "antmaze", [version])
        run.main(["antmaze", "--print"])
        run.main(capsys.readouterr().out.split()[4:])
    raw = json.loads(Path("runs/tables/tiny.json").read_text())
    assert len(calls) == 1 and raw["trials"]["first"]["episodes"] == 2 and run.is_done(longer, Path("runs/tables"))
    assert (
        raw["seed"] == 3 and raw["data_hash"] == transitions.load(ant_file).digest and raw["commit"] and raw["hardware"]
    )


def test_the_coverage_ablations_drop_what_they_say():
    data = transitions.from_arrays(**wander(episodes=200, length=10))
    rows, whole = ablations.half_of_the_rows(data), ablations.half_of_the_trajectories(data)
    assert 0.4 < len(rows) / len(data) < 0.6 and rows.continues.mean() < 0.6
    assert 0.4 < len(whole) / len(data) < 0.6 and set(np.diff(np.flatnonzero(~whole.continues))) == {10}
    far = replace(data, observations=data.observations + 10, next_observations=data.next_observations + 10)
    near = ablations.without_the_goals_half(far)
    assert 0.3 < len(near) / len(far) < 0.7 and near.next_observations.sum(1).max() < 20


def test_a_baseline_cell_records_its_options_and_the_cost_of_a_task(monkeypatch, ant_file):
    Path("antmaze-umaze.hdf5").write_bytes(ant_file.read_bytes())
    play = partial(trials.play, replace(domains.task("antmaze-umaze"), steps=5), 2)
    cell = replace(run.CELLS["baseline-gciql-0"], env="antmaze-umaze", trials={"default": play}, settings={"steps": 3})
    monkeypatch.setitem(run.CELLS, cell.name, cell)
    run.main(["--cell", cell.name, "--twins", "."])
    raw = json.loads(Path(f"runs/tables/{cell.name}.json").read_text())
    assert (
        raw["options"]["allowed"] == "near_half" and {"task_seconds", "return_mean"} < raw["trials"]["default"].keys()
    )
