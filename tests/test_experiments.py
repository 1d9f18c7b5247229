import json
import shutil
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import recipe
from conftest import ROOT, wander

import diffusion
import domains
import transitions
from experiments import ablations, cells, page, page_comparisons, provenance, run, trials

PLAY = partial(trials.play, replace(domains.task("antmaze-umaze"), steps=5), 2)
TINY = cells.Cell("tiny", "antmaze-umaze", {"first": PLAY}, seed=3, twin=True, settings={"steps": 2, "width": 8})
PUBLISHED = {
    name: raw
    for table in run.TABLES
    for name, raw in provenance.read_table(ROOT / f"experiments/results/{table}.json").items()
}


def test_the_results_page_and_the_readme_are_what_the_raw_files_give(tmp_path):
    shutil.copy(ROOT / "README.md", tmp_path)
    (tmp_path / "docs").mkdir()
    page.write(ROOT / "experiments/results", tmp_path / "docs", run._outdated(ROOT / "experiments/results"))
    for name in ("docs/results.md", "README.md"):
        assert (tmp_path / name).read_text(encoding="utf-8") == (ROOT / name).read_text(encoding="utf-8")


def test_a_table_is_filled_from_the_raw_files_and_its_own_words_stay(monkeypatch, tmp_path):
    def cells(name, rates):
        return {f"{name}-{i}": {"settings": {}, "trials": {"go": {"success_rate": x}}} for i, x in enumerate(rates)}

    provenance.write_table(tmp_path / "raw.json", cells("a", [0.2, 0.4, 0.6]) | cells("b", [0.5]))
    (tmp_path / "docs").mkdir()
    comment = "<!-- table t\nrows: a; a + b | b | c; c\n"
    comment += "columns: | each / $1 / go / success_rate | mean / $2 / go / success_rate -->"
    rows = "| name | one | best |\n| --- | --- | --- |\n| A | 1 | 1 |\n| B | 1 | mine |\n| C | 1 | 1 |\n"
    (tmp_path / "docs/results.md").write_text(f"# Results\n\n{comment}\n\n{rows}\nThe end.\n", encoding="utf-8")
    monkeypatch.setattr(page, "ROOT", tmp_path)
    assert "last changed: arm." in page.write(tmp_path, tmp_path / "docs", ["arm"]).read_text(encoding="utf-8")
    filled = "| A | 40 ± 20% (20, 40, 60) | 50% |\n| B | 50% | mine |\n| C | not run | not run |\n\nThe end.\n"
    text = page.write(tmp_path, tmp_path / "docs").read_text(encoding="utf-8")
    assert text.startswith(f"# Results\n\n{comment}") and text.endswith(filled)


def test_the_released_builders_of_the_page_still_give_their_tables(tmp_path):
    text = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    assert page.hoppers(PUBLISHED, tmp_path)["hopper"] in text
    assert page_comparisons.other_tasks(PUBLISHED, tmp_path)["baselines_ring"] in text


def test_a_run_of_tables_says_how_long_it_will_take(monkeypatch, capsys):
    monkeypatch.setattr(run, "source", lambda cell, args: None)
    monkeypatch.setattr(run, "launch", lambda cell, args: True)
    minutes = []
    for table in ("headline", "hopper"):
        run.main([table])
        minutes.append(int(capsys.readouterr().out.split("roughly ")[1].split()[0]))
    assert minutes[0] > 5 * minutes[1] > 0


def test_every_published_cell_has_one_clean_commit():
    for name, raw in PUBLISHED.items():
        assert "dirty" not in raw["commit"] and {x["commit"] for x in raw["trials"].values()} == {raw["commit"]}, name


@pytest.mark.parametrize("preset", sorted({cell.preset for cell in run.CELLS.values()}))
def test_the_recipe_computes_what_it_did(preset):
    tables = [name for name, table in run.TABLES.items() if any(c.preset == preset and not c.baseline for c in table)]
    advice = "If that is meant, run `python run tests/recipe.py`, and then `python -m experiments.run --publish`."
    assert not recipe.changed(preset), f"The {preset} recipe has changed, which outdates {', '.join(tables)}. {advice}"


def test_a_change_to_the_method_is_noticed(monkeypatch):
    monkeypatch.setattr(diffusion, "ddim_step", diffusion.ddpm_step)
    assert recipe.changed("cpu")


def test_another_run_or_setting_outdates_its_tables_and_a_new_setting_does_not(tmp_path):
    def outdated(name, change):
        raw = {
            "settings": json.loads(json.dumps(asdict(run.CELLS[name].config()))),
            "recipe": provenance.recipe_mark("cpu"),
        }
        provenance.write_table(tmp_path / "arm.json", {name: change(raw)})
        return run._outdated(tmp_path)

    assert outdated("arm-pick-place-0", lambda raw: raw | {"settings": {"lr": raw["settings"]["lr"]}}) == []
    assert outdated("arm-pick-place-0", lambda raw: raw | {"settings": {"lr": 1}}) == ["arm", "baselines"]
    assert outdated("arm-pick-place-0", lambda raw: raw | {"recipe": "another"}) == ["arm", "baselines"]
    assert outdated("arm-pick-place-clone-0", lambda raw: raw | {"recipe": "another"}) == []
    assert outdated("arm-pick-place-ramp-0", lambda raw: raw | {"options": {"recorded": True}}) == []
    assert outdated("arm-pick-place-ramp-0", lambda raw: raw | {"options": {"recorded": False}}) == ["baselines"]


@pytest.fixture
def tiny(monkeypatch, capsys, ant_file):
    """Return a function that makes a cell the only one, runs it as `--print` says, and tells if it had to."""
    Path("twins").mkdir()
    Path("twins/antmaze-umaze.hdf5").write_bytes(ant_file.read_bytes())

    def run_only(cell):
        monkeypatch.setattr(run, "CELLS", {"tiny": cell})
        monkeypatch.setattr(run, "TABLES", {"antmaze": [cell]})
        capsys.readouterr()
        run.main(["antmaze", "--print"])
        command = capsys.readouterr().out.split()[4:]
        return bool(command) and run.main(command) == 0

    return run_only


def test_a_cell_records_its_origin_and_resumes_at_the_missing_trial(tiny, ant_file):
    calls = []
    longer = replace(TINY, trials=dict.fromkeys(("first", "second"), lambda *_: calls.append(1) or {}))
    assert tiny(TINY) and tiny(longer) and not tiny(longer)
    raw = json.loads(Path("runs/tables/tiny.json").read_text())
    assert len(calls) == 1 and raw["trials"]["first"]["episodes"] == 2 and run.is_done(longer, Path("runs/tables"))
    assert raw["seed"] == 3 and raw["data_hash"] == transitions.load(ant_file).digest and raw["commit"]


@pytest.mark.parametrize("other", ["settings", "data_hash", "code_hash"])
def test_a_cell_made_otherwise_is_run_again_and_its_old_figures_are_kept(tiny, monkeypatch, other):
    tiny(TINY)
    old, cell = json.loads(Path("runs/tables/tiny.json").read_text()), TINY
    if other == "settings":
        cell = replace(TINY, settings=TINY.settings | {"particles": 4})
    elif other == "data_hash":
        columns = dict(np.load("twins/antmaze-umaze.hdf5"))
        with open("twins/antmaze-umaze.hdf5", "wb") as file:
            np.savez(file, **columns | {"actions": -columns["actions"]})
    else:
        monkeypatch.setattr(run, "code_hash", lambda files: "another")
    assert tiny(cell) and not tiny(cell)
    assert json.loads(Path("runs/tables/tiny.json").read_text())[other] != old[other]
    assert len(list(Path().glob("runs/tables/tiny/*/checkpoint.npz"))) == 2
    assert [json.loads(path.read_text()) for path in Path().glob("runs/tables/tiny/*/superseded.json")] == [old]


def test_publishing_takes_only_cells_that_are_up_to_date(tiny, monkeypatch, tmp_path):
    for folder in ("experiments/results", "docs"):
        (tmp_path / folder).mkdir(parents=True)
    monkeypatch.setattr(run, "ROOT", tmp_path)
    table = tmp_path / "experiments/results/antmaze.json"
    tiny(TINY)
    monkeypatch.setattr(run, "code_hash", lambda files: "another")
    assert run.main(["--publish"]) == 0 and provenance.read_table(table) == {}
    tiny(TINY)
    assert run.main(["--publish"]) == 0 and provenance.read_table(table)["tiny"]["code_hash"] == "another"


def test_a_table_gives_back_each_cell_whole(tmp_path):
    first = {"seed": 0, "commit": "a", "options": {"k": 1}, "settings": {"lr": 3e-05, "steps": 2}, "trials": {"x": 0.5}}
    second = {"seed": 0, "commit": "b", "settings": {"lr": 3e-05, "steps": 0}, "trials": {"x": 0.5}}
    provenance.write_table(tmp_path / "table.json", {"first": first, "second": second})
    assert provenance.read_table(tmp_path / "table.json") == {"first": first, "second": second}
    assert (tmp_path / "table.json").read_text().count("lr") == 1


def test_the_code_hash_follows_what_the_code_does(monkeypatch, tmp_path):
    monkeypatch.setattr(provenance, "ROOT", tmp_path)
    hashes = []
    for text in ('"""One."""\nx = 1', '"""Two."""\nx = (1)  # a comment', '"""One."""\nx = 2'):
        (tmp_path / "method.py").write_text(text)
        hashes.append(provenance.code_hash(["method.py"]))
    assert hashes[0] == hashes[1] != hashes[2]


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
    cell = replace(run.CELLS["baseline-gciql-0"], env="antmaze-umaze", trials={"default": PLAY}, settings={"steps": 3})
    monkeypatch.setitem(run.CELLS, cell.name, cell)
    run.main(["--cell", cell.name, "--twins", "."])
    raw = json.loads(Path(f"runs/tables/{cell.name}.json").read_text())
    assert (
        raw["options"]["allowed"] == "near_half" and {"task_seconds", "return_mean"} < raw["trials"]["default"].keys()
    )
