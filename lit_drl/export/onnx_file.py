"""The greedy policy as an ONNX graph: raw observations in, the env's actions out."""

from pathlib import Path
from typing import Any

from lit_drl.acting.onnx_export import built_in_forward, export_policy
from lit_drl.acting.tensors import Signature


def export_onnx(model: Any, path: str | Path) -> list[str]:
    """Write the greedy policy for any batch size, and return the names of its inputs.

    The file is written only if ONNX Runtime gives the same actions as the module.
    """
    export_policy(model, built_in_forward(model), path)
    return [each.name for each in Signature.of(model).inputs]
