"""Checking an ONNX graph: it is valid, and ONNX Runtime gives the module's own outputs."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
from torch import Tensor

from lit_drl.errors import ConfigError

BATCH_SIZES = (1, 3, 28)
TOLERANCE = 1e-3
# Rounding may break a near tie between two discrete actions the other way.
MAX_DIFFERENT_CHOICES = 0.1
Case = tuple[dict[str, Tensor], Any]
"""The graph's inputs by name, and what the module gives for them."""


def check_graph(graph: Any, cases: Sequence[Case], options: Mapping[str, Any]) -> None:
    """Raise unless the graph does what the exporter's `options` asked for."""
    import onnx
    import onnxruntime
    from onnxscript import ir

    opset, asked = graph.opset_imports[""], options.get("opset_version")
    if asked not in (None, opset):  # torch keeps its own opset when it cannot convert the graph
        _refuse(f"torch cannot convert it from opset {opset} to {asked}. Use opset {opset}")
    if not options.get("export_params", True):  # without weights it cannot run
        return
    settings = onnxruntime.SessionOptions()
    settings.log_severity_level, settings.intra_op_num_threads = 4, 1
    content = ir.to_proto(graph).SerializeToString()
    try:
        onnx.checker.check_model(content)
        session = onnxruntime.InferenceSession(content, settings, ["CPUExecutionProvider"])
        names = [each.name for each in session.get_inputs()]
        results = [session.run(None, {x: feed[x].numpy() for x in names}) for feed, _ in cases]
    except Exception as error:  # ONNX Runtime's errors have no base class of their own
        _refuse(f"ONNX Runtime cannot run it in opset {opset}: {' '.join(str(error).split())}")
    expected = [[x.numpy(force=True) for x in tensors_in(outputs)] for _, outputs in cases]
    for index, output in enumerate(session.get_outputs()):
        if not _agree([each[index] for each in results], [each[index] for each in expected]):
            _refuse(
                f"its output {output.name!r} differs from the module's. Look for random numbers, "
                "or Python code that depends on a tensor's values or on the batch size"
            )


def tensors_in(nested: Any) -> list[Tensor]:
    if isinstance(nested, Mapping):
        nested = list(nested.values())
    if isinstance(nested, list | tuple):
        return [tensor for each in nested for tensor in tensors_in(each)]
    return [nested] if isinstance(nested, Tensor) else []


def _agree(exported: list[np.ndarray], expected: list[np.ndarray]) -> bool:
    if [each.shape for each in exported] != [each.shape for each in expected]:
        return False
    first, second = (np.concatenate([x.ravel() for x in each]) for each in (exported, expected))
    if second.dtype.kind != "f":
        return bool(np.mean(first != second) <= MAX_DIFFERENT_CHOICES)
    scale = np.abs(second[np.isfinite(second)]).max(initial=TOLERANCE)
    return np.allclose(first, second, rtol=0, atol=TOLERANCE * scale, equal_nan=True)


def _refuse(reason: str) -> NoReturn:
    raise ConfigError(f"The ONNX graph was not written, because {reason.rstrip('.')}.") from None
