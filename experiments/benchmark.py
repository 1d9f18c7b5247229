"""Measure speed and memory: `python -m experiments.benchmark`. Each figure is a ratio or a limit within one run."""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.flop_counter import FlopCounterMode

import domains
from dispo import DiSPO
from dispo_runs import evaluation
from dispo_system import files
from dispo_system.devices import precision
from domains.batch import cores
from experiments.provenance import provenance
from settings import PRESETS, Config
from transitions import Transitions, from_arrays

TASK = domains.task("antmaze-medium-diverse")
CONFIG = Config(steps=10**6)


def noise(rows: int) -> Transitions:
    """Return rows of the ant's width, in episodes of 1,000 steps. Speed does not depend on what they hold."""
    rng = np.random.default_rng(0)
    s = rng.standard_normal((rows // 1000, 1001, 29), np.float32)
    s.cumsum(1, out=s)
    return from_arrays(s[:, :-1].reshape(-1, 29), rng.random((rows, 8), np.float32), s[:, 1:].reshape(-1, 29))


def seconds(function: Callable[[], Any], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - start) / repeats


def training(bfloat16: bool) -> dict[str, float]:
    """Time whole rounds, targets included, taking turns with a bare (batch × width) @ (width × width) product."""
    data, c = noise(100_000), replace(CONFIG, bfloat16=bfloat16)
    agent = DiSPO(data, c)
    update = partial(next, agent.train_steps(data))
    update()
    with FlopCounterMode(display=False) as counter:
        update()
    with precision(torch.device("cpu"), bfloat16):
        dtype = (torch.ones(1, 1) @ torch.ones(1, 1)).dtype
    product = partial(torch.mm, torch.randn(c.batch, c.width).to(dtype), torch.randn(c.width, c.width).to(dtype))
    ours, bare = np.mean([(seconds(update, c.refresh // 10), seconds(product, 100)) for _ in range(10)], 0)
    rate, bare_rate = counter.get_total_flops() / ours, 2 * c.batch * c.width**2 / bare
    return {"update_ms": 1e3 * ours, "gflops": rate / 1e9, "bare_gflops": bare_rate / 1e9, "share": rate / bare_rate}


def action_ms(config: Config, repeats: int) -> float:
    agent = DiSPO(noise(1000), config)
    act = partial(agent.act, np.zeros(29), np.ones(len(agent.space.basis)))
    act()
    return 1e3 * seconds(act, repeats)


def steps_per_second(threads: int) -> float:
    os.environ["OMP_NUM_THREADS"], rng = str(threads), np.random.default_rng(0)
    task = replace(TASK, steps=100)
    return 10_000 / seconds(lambda: evaluation.run(task, lambda s: rng.uniform(-1, 1, (100, 8)), 100), 1)


def scaling(rows: int) -> dict[str, float]:
    data = noise(rows)
    update = partial(next, DiSPO(data, CONFIG).train_steps(data))
    update()
    ms = 1e3 * seconds(update, CONFIG.refresh)
    peak = float("nan")
    if sys.platform != "win32":  # which has no such module
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"update_ms": ms, "peak_gb": peak / (1e9 if sys.platform == "darwin" else 1e6)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/tables/benchmark.json"), help="the raw file to write")
    out, results, threads = parser.parse_args().out, dict[str, Any](provenance()), cores()

    def note(name: str, figure: Any) -> None:
        results[name] = figure
        print(name, figure, flush=True)

    for rows in (10**6, 10**7):  # first, and each in a process of its own, since a peak never falls
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            note(f"{rows} rows", pool.submit(scaling, rows).result())
    for planner in ("shooting", "guided"):
        note(f"{planner} action_ms", action_ms(replace(CONFIG, planner=planner), 200))
    note("paper action_ms", action_ms(PRESETS["paper"], 3))
    note("simulator", {n: steps_per_second(n) for n in (1, threads)})
    torch.set_num_threads(1)  # as the tables' cells train
    if not results["hardware"].endswith("without bfloat16"):
        note("bfloat16", training(True))
    note("float32", training(False))
    files.write_json(out, results)


if __name__ == "__main__":
    main()
