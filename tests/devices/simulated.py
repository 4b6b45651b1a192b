"""A second torch device for a machine that has only a CPU.

It computes with the CPU's kernels, refuses mixed devices as CUDA does and float64 as MPS does, and
counts transfers. Importing it changes the whole process, so it needs one of its own.
"""

from collections import Counter
from functools import partial
from types import SimpleNamespace

import torch
from lightning.pytorch.accelerators import Accelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

from lit_drl.envs.tensors import isolation
from lit_drl.functional import draws

aten = torch.ops.aten
TRANSFERS = Counter()
# A CPU tensor may index one on the device, after a transfer of its own.
INDEXING = {
    aten.index.Tensor,
    aten.index_put.default,
    aten.index_put_.default,
    aten._index_put_impl_.default,
}
WAITING = {
    aten._local_scalar_dense.default,
    aten.item.default,
    aten.is_nonzero.default,
    aten.nonzero.default,
    aten.equal.default,
}


class Backend(backend_registration._DummyBackendModule):
    def synchronize(self, *_):
        pass

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, *_):
        return torch.get_rng_state()

    def set_rng_state(self, *_):
        pass


backend_registration._setup_privateuseone_for_python_backend("sim", backend_module=Backend())
torch.__future__.set_swap_module_params_on_conversion(True)  # weights keep their identity
DEVICE = torch.device("sim", 0)


def load_state_dict(*arguments, load=torch.nn.Module.load_state_dict, **options):
    """By copying, as on a GPU. A recurrent layer's weights cannot be swapped here."""
    torch.__future__.set_swap_module_params_on_conversion(False)
    try:
        return load(*arguments, **options)
    finally:
        torch.__future__.set_swap_module_params_on_conversion(True)


torch.nn.Module.load_state_dict = load_state_dict
# Python cannot give a device generators of its own, and the CPU's kernels draw from the CPU's.
draws.torch = isolation.torch = SimpleNamespace(
    **vars(torch) | {"Generator": lambda device: torch.Generator()}
)


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype == torch.float64:
            raise TypeError("This device has no float64.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
        )
        tensor.on_host = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return run(operation, *args, **kwargs or {})

    def __repr__(self):
        return f"sim({self.on_host!r})"

    def __format__(self, spec):
        return format(self.detach().cpu(), spec)

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the device cannot become an array. Call cpu() first.")
        return self.detach().cpu().numpy()


def is_there(tensor):
    return isinstance(tensor, OnDevice)


def tree_map_only(kind, function, value):
    """As torch's, which takes ten times as long as most of the operations here."""
    if isinstance(value, kind):
        return function(value)
    if isinstance(value, list | tuple) and not isinstance(value, torch.Size):
        return type(value)([tree_map_only(kind, function, each) for each in value])
    if isinstance(value, dict):
        return {key: tree_map_only(kind, function, each) for key, each in value.items()}
    return value


def tensors_in(value):
    found = []
    tree_map_only(torch.Tensor, found.append, value)
    return found


def count_move(from_device, to_device):
    if from_device != to_device:
        TRANSFERS["to the device" if to_device else "to the host"] += 1


def refuse_host_tensors(operation, args, kwargs):
    if operation in INDEXING:
        for index in filter(torch.is_tensor, args[1]):
            count_move(is_there(index), True)
            TRANSFERS["to the host"] += index.dtype == torch.bool  # for the count of its entries
    for tensor in tensors_in((args[0], args[2:]) if operation in INDEXING else (args, kwargs)):
        is_stranger = not is_there(tensor)
        if is_stranger and (tensor.ndim or (tensor is args[0] and operation._schema.is_mutable)):
            raise RuntimeError(f"{operation} got tensors on two devices, sim:0 and cpu.")


def run(operation, *args, **kwargs):
    ends_there = torch.device(kwargs.get("device") or DEVICE).type == "sim"
    if operation is aten.copy_.default:
        count_move(is_there(args[1]), is_there(args[0]))
    elif operation is aten._to_copy.default:
        count_move(is_there(args[0]), ends_there)
    else:
        refuse_host_tensors(operation, args, kwargs)
    TRANSFERS["to the host"] += operation in WAITING

    plain = tree_map_only(OnDevice, lambda tensor: tensor.on_host, (args, kwargs))
    plain_args, plain_kwargs = tree_map_only(torch.device, lambda _: torch.device("cpu"), plain)
    result = operation(*plain_args, **plain_kwargs)
    if operation is aten.copy_.default:
        return args[0]
    if result is None or not ends_there:
        return result
    # A view is an inference tensor only if its base is.
    is_inference = args[0].is_inference() if operation.is_view else None
    if is_inference is None:
        result = tree_map_only(torch.Tensor, OnDevice, result)
    else:
        with torch.inference_mode(is_inference):
            result = tree_map_only(torch.Tensor, OnDevice, result)
    if operation._schema.is_mutable:
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


def in_half_precision(operation, *args):
    half = torch.get_autocast_dtype("sim")
    with torch.autocast("sim", enabled=False):
        return operation(*tree_map_only(torch.Tensor, lambda tensor: tensor.to(half), args))


def copy_from(source, destination, non_blocking=False):
    return run(aten.copy_.default, destination, source)


def lstm_cell(input_gates, hidden_gates, cell, input_bias, hidden_bias):
    enter, keep, new, show = (input_gates + input_bias + hidden_gates + hidden_bias).chunk(4, 1)
    cell = keep.sigmoid() * cell + enter.sigmoid() * new.tanh()
    return show.sigmoid() * cell.tanh(), cell, cell


def gru_cell(input_gates, hidden_gates, hidden, input_bias, hidden_bias):
    own, past = (input_gates + input_bias).chunk(3, 1), (hidden_gates + hidden_bias).chunk(3, 1)
    new = (own[2] + (own[0] + past[0]).sigmoid() * past[2]).tanh()
    return new + (own[1] + past[1]).sigmoid() * (hidden - new), hidden


# These never meet __torch_dispatch__: they make a tensor, or run under autocast.
KERNELS, FALLBACK = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
for factory in (
    aten.empty.memory_format,
    aten.empty_strided.default,
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.eye.default,
    aten.eye.m,
    aten.randperm.generator,
):
    KERNELS.impl(factory, partial(run, factory), "PrivateUse1")
for key in ("PrivateUse1", "AutogradPrivateUse1"):  # a GPU has these kernels, and the CPU does not
    KERNELS.impl("_thnn_fused_lstm_cell", lstm_cell, key)
    KERNELS.impl("_thnn_fused_gru_cell", gru_cell, key)
KERNELS.impl("_copy_from", copy_from, "PrivateUse1")
FALLBACK.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
for layer in (aten.linear.default, aten.conv2d.default):
    KERNELS.impl(layer, partial(in_half_precision, layer), "AutocastPrivateUse1")


class Simulated(Accelerator):
    parse_devices = staticmethod(lambda devices: 1)
    get_parallel_devices = staticmethod(lambda devices: [DEVICE])
    auto_device_count = staticmethod(lambda: 1)
    is_available = staticmethod(lambda: True)
    name = staticmethod(lambda: "sim")

    def setup_device(self, device):
        pass

    def teardown(self):
        pass


def trainer_settings():
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(DEVICE, Simulated())}
