import hashlib
import http.server
import io
import json
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import QUICK_FLAGS, wander

import domains
import transitions
from dispo_system.checks import Refusal
from domains import registered, sources
from domains.task import Published, StandIn

CONTENT = b"the whole file" * 1000
TASK = replace(
    domains.task("antmaze-umaze"),
    published=Published("D4RL", "file.hdf5", "folder", hashlib.sha256(CONTENT).hexdigest()),
    stand_in=StandIn("toy", wander),
)


@pytest.fixture
def serve(monkeypatch):
    """Point the downloader at a loopback server, whose addresses are named after how they behave."""
    release, asked = threading.Event(), []

    np.savez(archive := io.BytesIO(), **wander())

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(kind := self.path.split("/")[1])
            self.send_response(403 if kind == "forbidden" else 200)
            self.send_header("Content-Length", str(len(archive.getvalue() if kind == "npz" else CONTENT)))
            self.end_headers()
            self.wfile.write(
                {"good": CONTENT, "altered": CONTENT[::-1], "npz": archive.getvalue()}.get(kind, CONTENT[:100])
            )
            if kind == "stall":
                release.wait()

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    def use(*kinds):
        addresses = [f"http://127.0.0.1:{server.server_port}/{kind}/{{name}}" for kind in kinds]
        monkeypatch.setattr(sources, "ADDRESSES", dict.fromkeys(sources.ADDRESSES, addresses))
        monkeypatch.setattr(sources, "STALL_SECONDS", 0.3 if "stall" in kinds else 30)
        return asked

    yield use
    release.set()
    server.shutdown()
    server.server_close()


def test_the_order_of_sources(serve):
    asked = serve("forbidden", "good")
    assert sources.find(TASK).label == "our recording toy" and asked == []
    assert sources.find(TASK, download=True).path.read_bytes() == CONTENT and asked == ["forbidden", "good"]
    assert sources.find(TASK).label == sources.find(TASK, download=True).label == "D4RL file.hdf5" and len(asked) == 2
    assert sources.find(TASK, Path("mine.npz"), download=True).label == "file mine.npz"


@pytest.mark.parametrize("kind", ["forbidden", "stall", "cut", "altered"])
def test_a_failed_download_leaves_nothing_and_never_falls_back(serve, kind):
    serve(kind, kind)
    with pytest.raises(Refusal, match=r"by hand and put it at .*file\.hdf5"):
        sources.find(TASK, download=True)
    assert list(Path("d4rl").iterdir()) == [] and not Path("cache").exists()


def test_an_ogbench_file_is_kept_only_if_it_reads(serve):
    task = replace(TASK, published=Published("OGBench", "maze-v0.npz"))
    serve("good")
    with pytest.raises(Refusal, match="by hand"):
        sources.find(task, download=True)
    assert sources.find(task).label == "our recording toy"
    serve("npz")
    assert len(transitions.load(sources.find(task, download=True).path)) == 600
    assert sources.find(task).label == "OGBench maze-v0.npz"


def test_two_runs_that_record_the_same_stand_in_at_once():
    both_recording = threading.Barrier(2, timeout=60)

    def record():
        both_recording.wait()
        return wander(200)

    with ThreadPoolExecutor(2) as pool:
        paths = list(pool.map(sources.recorded, [StandIn("toy", record)] * 2))
    assert list(Path("cache").iterdir()) == [paths[0].relative_to(Path.cwd())]
    assert len(transitions.load(paths[1])) == 30_000


def test_data_of_another_width_maze_or_simulator_is_caught(cli, ant_file):
    cli("--env", "hopper-stand", "--dataset", ant_file, fails=f"{ant_file}: wrong width")
    cli("--env", "antmaze-medium-play", "--dataset", ant_file, fails="another maze")
    np.savez("weak.npz", **dict(np.load(ant_file)) | {"actions": 0.2 * np.load(ant_file)["actions"]})
    cli("--env", "antmaze-umaze", "--dataset", "weak.npz", fails="another simulator")
    assert not Path("runs").exists()


@pytest.mark.filterwarnings("ignore::features.PoorFitWarning")
@pytest.mark.slow
def test_minaris_antmaze_runs_in_the_simulator_it_names(cli, minari_dataset, monkeypatch):
    command = [
        "--env",
        "antmaze-umaze",
        "--dataset",
        minari_dataset("AntMaze_UMaze-v4")[0],
        "--episodes",
        2,
        *QUICK_FLAGS,
    ]
    assert "was recorded in AntMaze_UMaze-v4" in cli(*command, "--out", "run")
    results = json.loads(Path("run/results.json").read_text())
    assert results["env"] == "AntMaze_UMaze-v4" and 0 < results["return_mean"] < 20
    assert "return" in cli("--load", "run", "--episodes", 1)
    monkeypatch.setitem(sys.modules, "gymnasium_robotics", None)
    cli(*command, fails='pip install "gymnasium-robotics')


@pytest.mark.parametrize("name", ["planted:Env-v0", "Hopper-v5"])
def test_metadata_is_never_imported_or_opened(minari_dataset, monkeypatch, name):
    folder, _ = minari_dataset("Hopper-v5")
    Path("planted.py").write_text("open('ran', 'w').close()")
    monkeypatch.syspath_prepend(Path.cwd())
    spec = {"id": name, "entry_point": "planted:Env", "kwargs": {"xml_file": "./planted.py"}}
    (folder / "data/metadata.json").write_text(json.dumps({"env_spec": json.dumps(spec)}))
    assert sources.resolve(None, [folder])[2]["env"] == (name if name == "Hopper-v5" else None)
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["CartPole-v7", "Taxi-v1"])
def test_an_id_of_another_version_is_told_which_there_is(name):
    for find in (domains.task, registered.task):
        with pytest.raises(Refusal, match=f"has no {name}, but it has .*{name[:-1]}"):
            find(name)
