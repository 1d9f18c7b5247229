import json
from dataclasses import replace
from functools import partial
from pathlib import Path

from conftest import ROOT

import domains
import transitions
from experiments import cells, page, run, trials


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
