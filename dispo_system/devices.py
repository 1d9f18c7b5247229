"""Number formats and random state, on whichever device the work is."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path

import torch


@cache
def _cpu_has_bfloat16() -> bool:
    """PyTorch has no public way to ask in every version that we support, so only Linux says yes."""
    if torch.backends.cpu.get_cpu_capability() != "AVX512":
        return False
    with suppress(OSError):
        return "avx512_bf16" in Path("/proc/cpuinfo").read_text()
    return False


def precision(device: torch.device, bfloat16: bool) -> AbstractContextManager:
    """Run the nets in bfloat16 where the hardware has it, at about twice the speed. Emulating it would be slower."""
    native = False
    if device.type == "cpu":
        native = _cpu_has_bfloat16()
    elif device.type == "cuda":
        with torch.cuda.device(device):  # the answer is about the current GPU, which may be another
            native = torch.cuda.is_bf16_supported(including_emulation=False)
    return torch.autocast(device.type, torch.bfloat16) if bfloat16 and native else nullcontext()


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Draw from `seed` within the block, and leave the caller's random state as it was."""
    generators = [torch.default_generator]
    if device is not None and device.type == "cuda":
        current = torch.cuda.current_device()  # this also starts CUDA, which has no generators until then
        generators.append(torch.cuda.default_generators[current if device.index is None else device.index])
    states = [generator.get_state() for generator in generators]
    for generator in generators:
        generator.manual_seed(seed)

    on_mps = device is not None and device.type == "mps"  # it has functions in place of a generator
    if on_mps:
        mps_state = torch.mps.get_rng_state()
        torch.mps.manual_seed(seed)
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        if on_mps:
            torch.mps.set_rng_state(mps_state)
