"""A GPU for a machine that has none. It goes by the name "meta", computes on the CPU, and is as strict as real ones.

Like CUDA, it refuses any mix with CPU tensors, and NumPy cannot read it. Like MPS, it has no float64.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

GPU = torch.device("meta")


class OnGpu(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, x):
        if x.dtype == torch.float64:
            raise TypeError("this GPU has no float64")
        self = cls._make_wrapper_subclass(cls, x.shape, x.stride(), x.storage_offset(), dtype=x.dtype, device=GPU)
        self.held = x
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        raise RuntimeError("the simulated GPU is switched off")

    def tolist(self):
        return self.held.tolist()


class _Operators(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name, kwargs = op.__name__.split(".")[0], dict(kwargs or {})
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        there = any(isinstance(x, OnGpu) for x in tensors)
        if there and name != "copy_":
            if name.startswith(("index_put", "_index_put")) or name == "index":  # a GPU takes indices from the CPU
                tensors = [args[0], *args[2:3]]
                assert isinstance(args[0], OnGpu), f"{name} gives a CPU tensor indices from the GPU"
            assert all(isinstance(x, OnGpu) or x.ndim == 0 for x in tensors), f"{name} mixes devices"
        if kwargs.get("device") is not None:
            there, kwargs["device"] = kwargs["device"] == GPU, torch.device("cpu")
        plain_args, kwargs = tree_map_only(OnGpu, lambda x: x.held, (args, kwargs))
        result = op(*plain_args, **kwargs)
        if name.endswith("_") and result is not None:  # in place
            return args[0]
        return tree_map_only(torch.Tensor, OnGpu, result) if there else result


class _FromPython(TorchFunctionMode):
    """PyTorch drops the values of a list or an array that is bound for "meta", so they go by way of the CPU."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return function(*args, **kwargs | {"device": "cpu"}).to(GPU)
        if function is torch.Tensor.new_tensor and args[0].is_meta:
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(GPU)
        if function is torch.nn.functional.mish and args[0].is_meta:  # "meta" rounds its gradient another way
            return function(args[0].cpu(), **kwargs).to(GPU)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and args[0].is_meta:
            index = args[1] if isinstance(args[1], tuple) else (args[1],)
            index = tuple(torch.tensor(x, dtype=None if x else torch.long) if isinstance(x, list) else x for x in index)
            args = (args[0], index, *(torch.as_tensor(x) for x in args[2:]))
        return function(*args, **kwargs)


@contextmanager
def simulated_gpu():
    with (
        mock.patch("torch.__future__._swap_module_params_on_conversion", True),  # `to` keeps each parameter, as on CUDA
        mock.patch("torch.optim.adam._device_dtype_check_for_fused"),
        mock.patch("torch.get_device_module"),  # it draws from the CPU's generator, and has none of its own to seed
        mock.patch("torch.Generator"),
        _FromPython(),
        _Operators(),
    ):
        yield str(GPU)
