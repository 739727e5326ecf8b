"""A device named "second", for machines with no GPU.

Its tensors do their arithmetic on the CPU, but it keeps CUDA's rules about what may meet what. It
says nothing of a GPU's rounding, speed, memory or missing kernels. Importing this file takes
torch's one spare device type for good, so only a process of its own may import it.
"""

from contextlib import contextmanager

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.backend_registration import (
    _DummyBackendModule,
    _setup_privateuseone_for_python_backend,
)

NAME = "second"


class Generators(_DummyBackendModule):
    """`torch.second`. Random numbers come from the CPU, so there is no state to keep."""

    def manual_seed(self, seed):
        pass

    def get_rng_state(self, device=None):
        return torch.zeros(0, dtype=torch.uint8)

    def set_rng_state(self, state, device=None):
        pass

    def get_amp_supported_dtype(self):
        return []


_setup_privateuseone_for_python_backend(NAME, Generators())
DEVICE = torch.device(NAME, 0)

# Besides pointwise operations, these take a CPU tensor of no dimensions as a plain number.
TAKE_A_NUMBER = {"where", "fill", "masked_fill", "index_fill", "rsub", "floor_divide"}
TAKE_A_NUMBER |= {"eq", "ne", "lt", "le", "gt", "ge"}
INDEXING = {"index", "index_put", "_index_put_impl"}
MATRIX_PRODUCTS = {"dot", "mv", "mm", "addmm", "bmm", "baddbmm"}
# The host needs the answer, or its size, before it can go on.
MAKE_THE_HOST_WAIT = {"_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2"}


class Remote(torch.Tensor):
    """Claims to be on the device. Its numbers are in the CPU tensor `values`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        torch._C._set_conj(remote, values.is_conj())
        torch._C._set_neg(remote, values.is_neg())
        remote.values_on_cpu = values
        return remote

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return Rules().__torch_dispatch__(operation, types, args, kwargs)

    # With this pair, `Module.to` moves a parameter in place, as it does to a GPU.
    def __tensor_flatten__(self):
        return ["values_on_cpu"], None

    @staticmethod
    def __tensor_unflatten__(parts, *layout):
        return Remote(parts["values_on_cpu"])

    # Torch refuses the rest for any subclass, though a GPU's tensors can do them.
    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        require(force, "a tensor on the device cannot become a NumPy array")
        return self.detach().cpu().numpy(force=True)

    def untyped_storage(self):
        return self.values_on_cpu.untyped_storage()

    def __repr__(self):
        return f"Remote({self.values_on_cpu})"

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        copied = self.detach().clone()
        if isinstance(self, torch.nn.Parameter):
            return torch.nn.Parameter(copied, self.requires_grad)
        return copied.requires_grad_(self.requires_grad)


def require(allowed, rule):
    if not allowed:
        raise RuntimeError(f"CUDA's rule is broken: {rule}")


def is_remote(tensor):
    return isinstance(tensor, Remote)


def unwrapped(tensor):
    return tensor.values_on_cpu if is_remote(tensor) else tensor


def each_tensor(change, value):
    """Torch's pytrees would do, but they would take most of the tests' time."""
    if isinstance(value, list | tuple):
        return type(value)([each_tensor(change, item) for item in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def tensors_in(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += tensors_in(value)
    return found


def check_rules(name, operation, args, kwargs, tensors):
    """Raise where CUDA would, for an operation that involves the device."""
    require(kwargs.get("generator") is None, f"{name} is given a generator of the CPU")
    if name in MATRIX_PRODUCTS:
        inexact = tensors[0].is_floating_point() or tensors[0].is_complex()
        require(inexact, f"{name} does not take {tensors[0].dtype}")
    if name in INDEXING:
        require(is_remote(args[0]), "a tensor on the CPU is indexed from the device")
        if name != "index":
            require(is_remote(args[2]) or args[2].ndim == 0, "the values to put are on the CPU")
        return
    if name in ("copy", "_to_copy") or name.endswith("_like") or name.startswith("new_"):
        return
    strays = [tensor for tensor in tensors if not (is_remote(tensor) or tensor._is_zerotensor())]
    as_numbers = torch.Tag.pointwise in operation.tags or name in TAKE_A_NUMBER
    mixed = f"{name} is given tensors on two devices"
    require(all(as_numbers and tensor.ndim == 0 for tensor in strays), mixed)
    if operation._schema.is_mutable:
        require(is_remote(kwargs.get("out", tensors[0])), mixed)


class Rules(TorchDispatchMode):
    """Carries out every operation. `waits` counts those for which a GPU's host would wait."""

    waits = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = tensors_in([*args, *kwargs.values()])
        remotes = [tensor for tensor in tensors if is_remote(tensor)]
        asked = kwargs.get("device")
        ends_remote = bool(remotes) if asked is None else torch.device(asked).type == NAME
        if not (remotes or ends_remote):
            return on_the_cpu(operation, args, kwargs)

        name = operation.overloadpacket.__name__.removesuffix("_")
        check_rules(name, operation, args, kwargs, tensors)
        by_mask = name in INDEXING and any(x.dtype == torch.bool for x in tensors[1:])
        self.waits += name in MAKE_THE_HOST_WAIT or by_mask or not ends_remote
        if asked is not None:
            kwargs["device"] = torch.device("cpu")
        kwargs = {key: each_tensor(unwrapped, value) for key, value in kwargs.items()}
        result = on_the_cpu(operation, each_tensor(unwrapped, args), kwargs)
        if operation._schema.is_mutable:
            return each_tensor(lambda x: owner_of(x, remotes), result)
        return each_tensor(Remote, result) if ends_remote else result


def on_the_cpu(operation, args, kwargs):
    """Within a mode torch would ignore its lazy flags, such as that of `conj`."""
    keys, allow = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with allow(keys.Conjugate, False), allow(keys.Negative, False), allow(keys.ZeroTensor, False):
        return operation(*args, **kwargs)


def owner_of(written, remotes):
    """An operation in place returns the tensor that it was given, which it may have reshaped."""
    for remote in remotes:
        if remote.values_on_cpu is written:
            if remote.shape != written.shape or remote.stride() != written.stride():
                remote.data = Remote(written)
            return remote
    return written


# Some calls, such as torch.tensor(..., device=...), go straight to a device's own kernels.
KERNELS = torch.library.Library("aten", "IMPL")


@torch.library.impl(KERNELS, "empty.memory_format", "PrivateUse1")
def empty(size, dtype=None, **options):
    return Remote(torch.empty(size, dtype=dtype))


@torch.library.impl(KERNELS, "empty_strided", "PrivateUse1")
def empty_strided(size, stride, dtype=None, **options):
    return Remote(torch.empty_strided(size, stride, dtype=dtype))


@torch.library.impl(KERNELS, "_copy_from", "PrivateUse1")
def copy_from(source, target, non_blocking=False):
    unwrapped(target).copy_(unwrapped(source))
    return target


@torch.library.impl(KERNELS, "_thnn_fused_lstm_cell", "AutogradPrivateUse1")
def lstm_cell(input_gates, hidden_gates, state, *biases):
    gates = sum((bias for bias in biases if bias is not None), input_gates + hidden_gates)
    i, f, g, o = gates.unflatten(1, (4, -1)).unbind(1)
    state = torch.sigmoid(f) * state + torch.sigmoid(i) * torch.tanh(g)
    return torch.sigmoid(o) * torch.tanh(state), state, gates


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def with_lightning(trainer_class):
    """`Trainer`, taught the name of this device."""

    def build(**options):
        if options["accelerator"] == NAME:
            strategy = SingleDeviceStrategy(DEVICE, accelerator=Accelerator())
            options |= {"accelerator": "auto", "devices": 1, "strategy": strategy}
        return trainer_class(**options)

    return build


@contextmanager
def switched_on():
    # The mode holds in this thread alone, so gradients must be computed here too.
    with Rules() as rules, torch.autograd.set_multithreading_enabled(False):
        yield rules
