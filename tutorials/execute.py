"""Run the notebooks from top to bottom, and try each exercise with a wrong answer and with its solution.

An exercise is three cells: a stub, a call of `check` or `adopt`, and a solution in Markdown. The second's metadata
holds `wrong`, a plausible mistake that the check must refuse. `--save` keeps the new outputs.
"""

import argparse
import itertools
import time
from pathlib import Path

import nbformat
from lesson import SOLUTION
from nbclient import NotebookClient


def execute(path: Path, save: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    cells = list(notebook.cells)
    for check, cell in itertools.pairwise(cells):
        solution = SOLUTION.search(cell.source)
        if solution:
            for answer in (check.metadata["wrong"], solution[1]):
                notebook.cells.append(nbformat.v4.new_code_cell(f"{answer}\n{check.source}"))
    where = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True, resources=where).execute()

    printed = ["".join(out.get("text", "") for out in cell.outputs) for cell in notebook.cells[len(cells) :]]
    verdicts = [text.splitlines()[-1].split(";")[0] for text in printed]
    expected = ["Not right yet", "Correct."] * max(1, len(verdicts) // 2)
    assert verdicts == expected, f"{path.name}: the wrong answers and the solutions got {verdicts}"
    noise = [out.text for cell in notebook.cells for out in cell.get("outputs", []) if out.get("name") == "stderr"]
    assert not noise, f"{path.name} wrote to stderr: {noise}"
    del notebook.cells[len(cells) :]
    assert len(nbformat.writes(notebook)) < 1_500_000, f"{path.name} is too large"
    if save:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(Path(__file__).parent.glob("*.ipynb")))
    parser.add_argument("--save", action="store_true", help="write the outputs back into the notebooks")
    args = parser.parse_args()
    for path in args.notebooks:
        start = time.monotonic()
        execute(path, args.save)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
