"""A pretended GPU. The arithmetic runs on the CPU, while each storage remembers a device whose rules are enforced.

Where the versions of torch that we admit differ, the stricter holds. Nothing here knows of kernels, rounding or speed.
"""

import traceback
import weakref
from collections import Counter
from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

HOST = torch.device("cpu")
# The host waits for these, because it needs a value or the shape of the result.
WAITING = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "__contains__", "is_nonzero", "equal"}
WAITING |= {"allclose", "nonzero", "argwhere", "masked_select", "unique", "unique_consecutive", "bincount"}
# These only look at their other argument, or copy from it, so it may be anywhere.
CROSSING = {"copy_", "__set__", "view_as", "expand_as", "reshape_as", "_has_compatible_shallow_copy_type"}
NOT_DETERMINISTIC = {"kthvalue", "histc", "put_", "index_reduce", "index_reduce_"}
NOT_ON_MPS = {"kthvalue", "mode", "nanmedian", "cummax", "cummin", "logcumsumexp", "index_copy", "index_copy_"}
NOT_ON_MPS |= {"index_reduce", "index_reduce_", "linalg_eigh", "linalg_qr", "linalg_lstsq", "linalg_cholesky"}
PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "addmm", "linear"}


def device_of(tensor):
    return getattr(tensor.untyped_storage(), "pretended_device", HOST) if tensor.layout == torch.strided else HOST


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


def caller():
    """The innermost line of the package that led here."""
    for frame, line in traceback.walk_stack(None):
        if (module := frame.f_globals.get("__name__", "")).startswith("lightning_dufp."):
            return f"{module}:{line}"
    return None


class PretendedGpu(TorchFunctionMode):
    """``syncs`` and ``uploads`` count, for each line of the package, waits for the device and copies to it."""

    def __init__(self, kind, memory, count):
        super().__init__()
        self.kind, self.memory, self.count, self.current = kind, memory, count, 0
        self.device = torch.device(kind, 0)
        self.syncs, self.uploads, self.used, self.peak = Counter(), Counter(), Counter(), Counter()
        self.broken_rules = []

    def refuse(self, error):
        self.broken_rules.append(f"{caller()}: {error}")
        raise error

    def note(self, counter):
        if line := caller():
            counter[line] += 1

    def resolve(self, device=None):
        device = torch.device(self.kind, device) if isinstance(device, int) else torch.device(device or self.kind)
        if device.type in ("cpu", "meta"):
            return torch.device(device.type)
        if device.type != self.kind or (device.index or 0) >= self.count:
            self.refuse(RuntimeError(f"There is no device {device}"))
        return torch.device(self.kind, self.current if device.index is None else device.index)

    def settle(self, result, device):
        """Put the new storages in ``result`` on ``device``."""
        for tensor in tensors_in(result) if device.type == self.kind else ():
            if self.kind == "mps" and tensor.dtype == torch.float64:
                self.refuse(TypeError("Cannot convert a MPS Tensor to float64 dtype"))
            if not hasattr(storage := tensor.untyped_storage(), "pretended_device"):
                if self.used[device] + storage.nbytes() > self.memory:
                    raise torch.OutOfMemoryError(f"{self.kind.upper()} out of memory")
                storage.pretended_device = device
                self.used[device] += storage.nbytes()
                self.peak[device] = max(self.peak[device], self.used[device])
                weakref.finalize(storage, self.used.subtract, {device: storage.nbytes()})
        return result

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(func, "__name__", "")
        if name == "__get__":
            return self.attribute(func, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.move(name, args[0], args[1:], kwargs)
        if name in ("device", "_parse_to", "atleast_1d", "atleast_2d"):  # The last two give views of each argument.
            return func(*args, **kwargs)
        if kwargs.get("device") is not None:
            return self.create(name, func, args, kwargs)
        devices = [device_of(tensor) for tensor in tensors_in(args, kwargs)]
        device = next((device for device in devices if device != HOST), None)
        if device is None:
            return func(*args, **kwargs)
        if name in CROSSING or (name in ("__getitem__", "__setitem__") and not tensors_in(args[1])):
            if name in ("copy_", "__setitem__") and devices[0] != devices[-1]:
                self.note(self.syncs if devices[0] == HOST else self.uploads)
            return self.settle(func(*args, **kwargs), devices[0])
        self.require_one_device(name, args, kwargs, device)
        self.require_kernel(name, args, kwargs)
        if self.waits(name, args, kwargs):
            self.note(self.syncs)
        return self.settle(func(*args, **kwargs), device)

    def attribute(self, getter, tensor):
        name, device = getattr(getter.__self__, "__name__", ""), device_of(tensor)
        if device != HOST and name in ("device", "is_cpu", "is_cuda", "is_mps"):
            return device if name == "device" else name == f"is_{device.type}"
        return self.settle(getter(tensor), device)  # Autograd makes `.grad` where we do not see it.

    def move(self, name, tensor, args, kwargs):
        home, copy = device_of(tensor), kwargs.pop("copy", False)
        if name in ("cpu", "cuda"):
            target, dtype = (args[0] if args else kwargs.get("device", name)), None
        elif args and isinstance(args[0], Tensor):
            target, dtype = device_of(args[0]), args[0].dtype
        else:
            target, dtype = torch._C._nn._parse_to(*args, **kwargs)[:2]
        target = home if target is None else self.resolve(target)
        if target.type == "meta":
            return tensor.to(target, dtype)
        if target != home:
            self.note(self.syncs if target == HOST else self.uploads)
        if "mps" in (home.type, target.type) and dtype == torch.float64:  # Even on the way out: move, then widen.
            self.refuse(TypeError("Cannot convert a MPS Tensor to float64 dtype"))
        return self.settle(tensor.to(dtype or tensor.dtype, copy=copy or target != home), target)

    def create(self, name, func, args, kwargs):
        target = self.resolve(kwargs["device"])
        if target.type == "meta":
            return func(*args, **kwargs)
        if name in ("as_tensor", "asarray") and isinstance(args[0], Tensor):
            return self.move("to", args[0], (target, kwargs.get("dtype") or args[0].dtype), {})
        if target != HOST and kwargs.get("generator") is not None:
            self.refuse(RuntimeError(f"Expected a '{self.kind}' device type for generator but found 'cpu'"))
        result = func(*args, **kwargs | {"device": HOST})
        if target != HOST and name in ("tensor", "as_tensor", "asarray"):
            self.note(self.uploads)
            result = result.detach().clone().requires_grad_(result.requires_grad)
        return self.settle(result, target)

    def require_one_device(self, name, args, kwargs, device):
        operands = tensors_in(args, kwargs)
        if name in ("__getitem__", "__setitem__"):
            if device_of(args[0]) == HOST and all(index.ndim == 0 for index in tensors_in(args[1])):
                self.refuse(RuntimeError("A host tensor is indexed with a number that is on the device"))
            operands = [args[0], *tensors_in(args[2:]), *(i for i in tensors_in(args[1]) if device_of(i) != HOST)]
        written = [args[0]] if name.endswith("_") and not name.endswith("__") else []
        for tensor in operands:
            is_number = tensor.ndim == 0 and device_of(tensor) == HOST and name not in ("cat", "stack")
            if device_of(tensor) != device and not (is_number and not any(tensor is x for x in written)):
                found = f"{device} and {device_of(tensor)}"
                self.refuse(RuntimeError(f"Expected all tensors to be on the same device in {name}, but found {found}"))

    def require_kernel(self, name, args, kwargs):
        first = tensors_in(args, kwargs)[0]
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            self.refuse(TypeError(f"can't convert {self.kind} device type tensor to numpy"))
        if self.kind == "cuda" and name in PRODUCTS and not first.is_floating_point():
            self.refuse(RuntimeError(f"{name} is not implemented for {first.dtype} on CUDA"))
        if self.kind == "cuda" and torch.are_deterministic_algorithms_enabled():
            second = len(args) > 1 or bool(kwargs.keys() & {"dim", "weights"})
            floating_sum = name in ("cumsum", "cumsum_") and first.is_floating_point()
            if name in NOT_DETERMINISTIC or floating_sum or (name in ("median", "nanmedian", "bincount") and second):
                self.refuse(RuntimeError(f"{name} CUDA does not have a deterministic implementation"))
        if self.kind == "mps" and name in NOT_ON_MPS:
            self.refuse(NotImplementedError(f"The operator {name} is not currently implemented for the MPS device"))
        if self.kind == "mps" and name.startswith("adaptive_avg_pool"):
            axes, wanted = int(name[-2]), kwargs.get("output_size") or args[1]
            pairs = zip(first.shape[-axes:], [wanted] * axes if isinstance(wanted, int) else wanted, strict=True)
            if axes == 3 or any(out and max(size, out) % min(size, out) for size, out in pairs):
                self.refuse(RuntimeError("Adaptive pool MPS: input sizes must be divisible by output sizes"))

    def waits(self, name, args, kwargs):
        if name in ("__getitem__", "__setitem__"):
            return any(i.dtype == torch.bool and device_of(i) != HOST for i in tensors_in(args[1]))
        if name == "repeat_interleave":
            return len(tensors_in(args)) > 1 and "output_size" not in kwargs
        return name in WAITING or name == "numpy" or (name == "where" and len(args) == 1)


def _cuda_runtime(gpu):
    @contextmanager
    def on(device):
        before, gpu.current = gpu.current, gpu.resolve(device).index
        try:
            yield
        finally:
            gpu.current = before

    return mock.patch.multiple(
        torch.cuda,
        is_available=lambda: True,
        device_count=lambda: gpu.count,
        current_device=lambda: gpu.current,
        set_device=lambda device: setattr(gpu, "current", gpu.resolve(device).index),
        device=on,
        mem_get_info=lambda device=None: (gpu.memory - gpu.used[gpu.resolve(device)], gpu.memory),
        get_device_name=lambda device=None: "Pretended GPU",
        get_device_capability=lambda device=None: (7, 5),
        current_stream=lambda device=None: SimpleNamespace(cuda_stream=1000 + gpu.resolve(device).index),
        stream=lambda stream: nullcontext(),
        synchronize=lambda device=None: gpu.note(gpu.syncs),
        is_current_stream_capturing=lambda: False,
        get_rng_state=lambda device=None: torch.zeros(16, dtype=torch.uint8),
        set_rng_state=lambda state, device=None: None,
        get_rng_state_all=list,
        set_rng_state_all=lambda states: None,
    )


def _mps_runtime(gpu):
    stack = ExitStack()
    for owner in ("torch.backends.mps", "torch.mps"):
        stack.enter_context(mock.patch(f"{owner}.is_available", return_value=True))
    for owner in ("pytorch_lightning.accelerators", "lightning_fabric.accelerators"):
        stack.enter_context(mock.patch(f"{owner}.MPSAccelerator.is_available", staticmethod(lambda: True)))
    runtime = mock.patch.multiple(
        torch.mps,
        device_count=lambda: 1,
        recommended_max_memory=lambda: gpu.memory,
        current_allocated_memory=lambda: gpu.used[gpu.device],
        driver_allocated_memory=lambda: gpu.used[gpu.device],
        empty_cache=lambda: None,
        synchronize=lambda: gpu.note(gpu.syncs),
        get_rng_state=lambda device=None: torch.zeros(16, dtype=torch.uint8),
        set_rng_state=lambda state, device=None: None,
    )
    stack.enter_context(runtime)
    return stack


@contextmanager
def pretend(kind="cuda", memory=1 << 34):
    """Pretend two CUDA devices, or one MPS device, of ``memory`` bytes each.

    A broken rule raises where it is broken. If the code swallows that error, leaving the block raises.
    """
    gpu, start_autocast = PretendedGpu(kind, memory, count=2 if kind == "cuda" else 1), torch.autocast.__init__

    def autocast_on_the_host(self, device_type, dtype=None, *args, **kwargs):
        start_autocast(self, "cpu", dtype or (torch.float16 if device_type == kind else None), *args, **kwargs)

    with (
        _cuda_runtime(gpu) if kind == "cuda" else _mps_runtime(gpu),
        mock.patch.object(torch.backends.mps if kind == "cuda" else torch.cuda, "is_available", return_value=False),
        mock.patch.object(torch.cuda, "_lazy_init"),
        mock.patch.object(torch.autocast, "__init__", autocast_on_the_host),
        gpu,
    ):
        yield gpu
    assert not gpu.broken_rules, f"A device's rule was broken, and the error was swallowed: {gpu.broken_rules[:3]}"
