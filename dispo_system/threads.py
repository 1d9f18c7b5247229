"""Use several cores in a way that a busy machine cannot stall.

PyTorch splits each operation among threads that spin until the last is done. If another program holds one core,
every operation waits for its turn there. So an agent gives each operation one thread, and runs whole jobs side by side.
"""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

_LEAST_ROWS = 128  # of a job; handing over fewer costs as much as doing them
_MOST_ROWS = 512  # more fall out of the processor's cache


class _Spare(threading.local):
    cores = 1  # that the calling thread may use for jobs


_spare = _Spare()


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Within the block, PyTorch's threads serve `side_by_side` instead. Afterwards the caller has them back."""
    cores = torch.get_num_threads()
    if cores == 1:
        yield
        return
    torch.set_num_threads(1)
    _spare.cores = cores
    try:
        yield
    finally:
        _spare.cores = 1
        torch.set_num_threads(cores)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each has a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), "dispo")


def side_by_side(jobs: Sequence[Callable[[], Any]], cores: int | None = None) -> list[Any]:
    """Return [job() for job in jobs]. They must not share random numbers, since their order is open."""
    left = iter(range(len(jobs)))
    results: list[Any] = [None] * len(jobs)

    def work() -> None:  # a thread that gets no turn on a core takes no job, so nobody waits for it
        for i in left:
            results[i] = jobs[i]()

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(cores or _spare.cores, len(jobs)) - 1)]
    try:
        work()
    finally:
        list(left)  # after an error, start no more
        started = wait([helper for helper in helpers if not helper.cancel()]).done
    for helper in started:
        helper.result()
    return results


def by_rows(function: Callable[..., Tensor], *tensors: Tensor, weight: int = 1) -> Tensor:
    """Return function(*tensors), without gradients, if it treats each row alone. A row costs `weight` rows of a net."""
    count = len(tensors[0]) * weight
    cores = min(_spare.cores, count // _LEAST_ROWS)
    if tensors[0].device.type != "cpu" or (cores <= 1 and count <= _MOST_ROWS):
        return function(*tensors)
    parts = min(cores * math.ceil(count / cores / _MOST_ROWS), len(tensors[0]))  # an even share for each core
    bfloat16 = torch.is_autocast_enabled("cpu")

    def job(*rows: Tensor) -> Tensor:
        with torch.no_grad(), torch.autocast("cpu", enabled=bfloat16):  # each thread has its own modes
            return function(*rows)

    shares = zip(*(x.tensor_split(parts) for x in tensors), strict=True)
    return torch.cat(side_by_side([partial(job, *rows) for rows in shares], cores))


def differentiate(
    losses: Sequence[Callable[[], Tensor]], precision: Callable[[], AbstractContextManager], device: torch.device
) -> list[Tensor]:
    """Work out each loss and its gradient, and return the detached losses. No two may share a weight.

    A net stays on one core for both passes. Handing over only the backward pass gains next to nothing.
    """

    def job(compute: Callable[[], Tensor]) -> Tensor:
        with precision():
            loss = compute()
        loss.backward()
        return loss.detach()

    return side_by_side([partial(job, loss) for loss in losses], None if device.type == "cpu" else 1)
