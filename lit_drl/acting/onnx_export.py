"""Exporting a module to ONNX. No file is written unless its graph passes the check."""

import io
import logging
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning as L
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn

from lit_drl.acting.onnx_check import BATCH_SIZES, check_graph, tensors_in
from lit_drl.acting.tensors import Signature, unused_name
from lit_drl.errors import ConfigError, LitDRLError
from lit_drl.networks.modes import evaluation_mode
from lit_drl.networks.structure import frozen_copy

_BATCH_AXIS = {0: "batch"}
_EXPORTER_LOGGERS = ("torch.onnx", "onnxscript", "onnx_ir")


class FlatPolicy(nn.Module):
    """Calls `forward` with the signature's inputs, so that the exporter sees none of their keys."""

    def __init__(self, module: nn.Module, forward: Callable[..., Any]) -> None:
        super().__init__()
        self.module, self.signature, self._forward = module, Signature.of(module), forward

    def forward(self, inputs: list[Tensor]) -> Any:
        result = self._forward(self.module, *self.signature.arguments(inputs))
        return self.signature.flattened(result)


def built_in_forward(module: nn.Module) -> Callable[..., Any]:
    """The `forward` that gives greedy actions. A user's subclass may have overridden it."""
    ours = (cls for cls in type(module).__mro__ if cls.__module__.startswith("lit_drl."))
    return next(vars(cls)["forward"] for cls in ours if "forward" in vars(cls))


def to_onnx(module: Any, file_path: Any, input_sample: Any, **options: Any) -> Any:
    """Lightning's `to_onnx`, but it needs no sample, takes any batch size, and is checked."""
    sample = module.example_input_array if input_sample is None else input_sample
    if sample is None and not _chooses_dynamic_axes(options):
        return export_policy(module, type(module).forward, file_path, **options)
    if sample is None:
        signature = Signature.of(module)
        examples = signature.examples()
        sample = signature.arguments(list(examples.values()))
        options = {"input_names": list(examples), "output_names": signature.outputs} | options
    return _export_with_sample(module, file_path, sample, options)


def export_policy(module: Any, forward: Callable[..., Any], file_path: Any, **options: Any) -> Any:
    """Export `forward` with the inputs of the module's signature."""
    signature = Signature.of(module)
    batches = [list(signature.examples(size).values()) for size in BATCH_SIZES]
    names = [each.name for each in signature.inputs]
    names = _overridden(names, options.pop("input_names", None))
    output_names = options.pop("output_names", None) or signature.outputs
    # The exporter does not check whether a name is already that of a weight or of an operator's
    # result. So it gets harmless names, and the real ones are set afterwards.
    placeholders = [f"policy_input_{index}" for index in range(len(names))]
    sample = (list(signature.examples().values()),)
    options = _with_dynamic_batch(options | {"input_names": placeholders}, sample)
    with exportable(module) as module:
        policy = FlatPolicy(module, forward)
        policy.training = False
        graph, program = _trace(lambda file: torch.onnx.export(policy, sample, file, **options))
        _rename(graph.graph, dict(zip(placeholders, names, strict=True)), output_names)
        cases = [(dict(zip(names, batch, strict=True)), policy(batch)) for batch in batches]
    check_graph(graph, cases, options)
    _write(graph, file_path, options)
    return program


def _export_with_sample(module: Any, file_path: Any, sample: Any, options: dict[str, Any]) -> Any:
    def repeated(batch_size: int) -> tuple[Any, ...]:
        return apply_to_collection(sample, Tensor, lambda x: x[torch.arange(batch_size) % len(x)])

    sample = sample if isinstance(sample, tuple) else (sample,)
    sample = apply_to_collection(sample, Tensor, Tensor.cpu)
    samples = [sample]
    sizes = {tuple(tensor.shape[:1]) for tensor in tensors_in(sample)}
    if len(sizes) == 1 and sizes != {()} and not _chooses_dynamic_axes(options):
        # A batch of one would be traced as a constant size.
        sample, samples = repeated(2), [repeated(size) for size in BATCH_SIZES]
        options = _with_dynamic_batch(options, sample)
    # torch takes a dict at the end for keyword arguments.
    traced = (*sample, {}) if isinstance(sample[-1], dict) and len(sample) == 1 else sample
    with exportable(module) as module:
        graph, program = _trace(
            lambda file: L.LightningModule.to_onnx(module, file, traced, **options)
        )
        cases = [_case(module, graph, each, options.get("kwargs") or {}) for each in samples]
    check_graph(graph, cases, options)
    _write(graph, file_path, options)
    return program


def _case(module: Any, graph: Any, sample: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """The graph's inputs and the module's outputs for a sample, after Lightning's batch hooks."""
    sample = module.on_before_batch_transfer(sample, 0)
    sample = module.on_after_batch_transfer(
        module.transfer_batch_to_device(sample, module.device, 0), 0
    )
    if len(sample) > 1 and isinstance(sample[-1], dict):
        sample, keywords = sample[:-1], sample[-1] | keywords
    names = [value.name for value in graph.graph.inputs]
    feed = dict(zip(names, tensors_in((sample, keywords)), strict=False))
    return feed, module(*sample, **keywords)


def _chooses_dynamic_axes(options: dict[str, Any]) -> bool:
    return any(options.get(key) is not None for key in ("dynamic_shapes", "dynamic_axes", "kwargs"))


def _with_dynamic_batch(options: dict[str, Any], sample: tuple[Any, ...]) -> dict[str, Any]:
    if options.get("dynamo", True):
        axes = apply_to_collection(sample, Tensor, lambda _: _BATCH_AXIS)
        return {"verbose": False} | options | {"dynamic_shapes": axes}
    defaults = [f"input_{index}" for index in range(len(tensors_in(sample)))]
    names = _overridden(defaults, options.get("input_names"))
    return options | {"input_names": names, "dynamic_axes": dict.fromkeys(names, _BATCH_AXIS)}


def _overridden(names: list[str], given: Sequence[str] | None) -> list[str]:
    """As in torch, fewer names than inputs replace the first ones."""
    return [*(given or ()), *names[len(given or ()) :]][: len(names)]


@contextmanager
def exportable(module: Any) -> Iterator[Any]:
    """The module in evaluation mode on the CPU, with the exporter's noise turned off."""
    if module.device.type != "cpu":  # a graph has no device, and not every device can be traced
        shared = [each for each in vars(module).values() if not isinstance(each, dict | nn.Module)]
        module = frozen_copy(module, shared).cpu()
    levels = {logger: logger.level for logger in map(logging.getLogger, _EXPORTER_LOGGERS)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL)
        with (
            evaluation_mode(module),
            torch.no_grad(),
            torch.random.fork_rng(devices=[]),
            warnings.catch_warnings(action="ignore"),
        ):
            yield module
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _trace(export: Callable[[Any], Any]) -> tuple[Any, Any]:
    """The graph, and torch's ONNXProgram, which the TorchScript exporter does not give."""
    import onnx
    from onnxscript import ir

    try:
        program = export(buffer := io.BytesIO())
    except (RuntimeError, ValueError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, LitDRLError):
            raise cause from None
        reason = str(cause).strip().partition("\n")[0]
        raise ConfigError(f"torch cannot export this policy to ONNX: {reason}") from error
    graph = program.model if program else ir.from_proto(onnx.load_from_string(buffer.getvalue()))
    for node in graph.graph.all_nodes():  # it names the folders of the machine that exported it
        node.metadata_props.pop("pkg.torch.onnx.stack_trace", None)
    return graph, program


def _rename(graph: Any, inputs: dict[str, str], output_names: Sequence[str]) -> None:
    """Name the inputs and outputs, and rename any inner value that has one of those names."""
    new_names = {value: inputs[value.name] for value in graph.inputs if value.name in inputs}
    new_names |= dict(zip(graph.outputs, output_names, strict=False))
    reserved = set(new_names.values())
    if len(reserved) < len(new_names):
        raise ConfigError(f"Inputs and outputs need distinct names: {list(new_names.values())}.")
    values = [*graph.initializers.values(), *(x for op in graph.all_nodes() for x in op.outputs)]
    taken = reserved | {value.name for value in values}
    for value in values:
        if value.name in reserved and value not in new_names:
            value.name = unused_name([value.name], taken)
            taken.add(value.name)
    for value, name in new_names.items():
        value.name = name


def _write(graph: Any, file: Any, options: dict[str, Any]) -> None:
    """One file, unless `external_data=True` asks for the weights in a second one."""
    from onnxscript import ir

    if hasattr(file, "write"):
        file.write(ir.to_proto(graph).SerializeToString())
    elif file is not None:
        (path := Path(file)).parent.mkdir(parents=True, exist_ok=True)
        weights = f"{path.name}.data" if options.get("external_data") else None
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            ir.save(graph, Path(scratch, path.name), format="protobuf", external_data=weights)
            for name in os.listdir(scratch):
                Path(scratch, name).replace(path.with_name(name))
