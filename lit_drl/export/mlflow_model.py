"""A policy as a self-contained MLflow model: an ONNX graph, and one file of code to serve it."""

import json
import logging
import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lit_drl.acting.tensors import Signature
from lit_drl.errors import ConfigError
from lit_drl.export.onnx_file import export_onnx
from lit_drl.spaces.description import MASK_KEY
from lit_drl.spaces.parts import Part
from lit_drl.spaces.paths import dotted
from lit_drl.spaces.sets import SetPart
from lit_drl.tracking import store

_REQUIREMENTS = ("mlflow", "numpy", "onnxruntime", "pandas")


def export_mlflow(model: Any, folder: str | Path) -> None:
    """Write the greedy policy as an MLflow model, which needs neither lit_drl nor torch.

    The folder must be new or empty.
    """
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise ConfigError(f"{folder} exists already. Remove it, or choose another folder.")
    store.set_default_environment()
    import mlflow.pyfunc

    from lit_drl.export import onnx_policy_v3 as loader

    signature = Signature.of(model)
    description = describe(signature)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch, _mlflow_settings():
        data, saved = Path(scratch, "policy"), Path(scratch, "model")
        export_onnx(model, data / loader.GRAPH)
        text = json.dumps({"format_version": loader.FORMAT_VERSION} | description, indent=2)
        (data / loader.DESCRIPTION).write_text(text, encoding="utf-8")
        example = _input_example(signature)
        loader.OnnxPolicy(data).predict(example)
        mlflow.pyfunc.save_model(
            saved,
            loader_module=Path(loader.__file__).stem,
            code_paths=[loader.__file__],
            data_path=str(data),
            signature=_mlflow_signature(signature),
            input_example=example,
            pip_requirements=[
                f"{name}=={import_module(name).__version__}" for name in _REQUIREMENTS
            ],
            metadata={"inputs": {x.name: f"{x.dtype} {[-1, *x.shape]}" for x in signature.inputs}},
        )
        saved.replace(folder)


def describe(signature: Signature) -> dict[str, Any]:
    """What the serving code needs to know, as plain values."""
    inputs: list[dict[str, Any]] = [
        {"name": each.name, "role": each.role, "shape": list(each.shape), "dtype": each.dtype}
        | {key: list(getattr(each.part, key, ())) for key in ("path", "starts", "sizes")}
        for each in signature.inputs
    ]
    for entry, each in zip(inputs, signature.inputs, strict=True):
        if isinstance(each.part, SetPart) and each.part.kind != "count":
            entry["count"] = next(x["name"] for x in inputs if x["path"] == [*each.part.count_path])
    parts = [
        {"name": dotted(("action", *path)), "path": list(path), "dtype": part.dtype}
        | {"sizes": list(part.sizes)}
        for path, part in signature.spaces.action.by_path.items()
    ]
    return {"inputs": inputs, "masks": _masks(signature), "action": parts}


def _masks(signature: Signature) -> list[tuple[list[str], list[int]]]:
    """The inputs that are joined into each mask, and the sizes of the dimensions that it covers."""
    spaces, action = signature.spaces, signature.spaces.action
    paths = {
        each.name: each.part.path[1:] if each.part else ()
        for each in signature.inputs
        if each.role == MASK_KEY
        or (spaces.mask_is_observed and each.part and each.part.path[:1] == (MASK_KEY,))
    }
    by_part = [
        ([name for name, path in paths.items() if path[: len(at)] == at], list(part.sizes))
        for at, part in action.by_path.items()
        if part.sizes
    ]
    if sum(len(names) for names, _ in by_part) < len(paths):  # it is flat
        return [(list(paths), list(action.sizes))]
    return [(names, sizes) for names, sizes in by_part if names]


def _input_example(signature: Signature) -> Any:
    example = {name: batch.numpy() for name, batch in signature.examples().items()}
    for name in (name for names, _ in _masks(signature) for name in names):
        example[name][:] = 1
    for each in signature.inputs:
        if each.role in ("memory", "reward"):
            example[each.name][:] = 0  # the start of an episode
        elif each.part is not None:
            example[each.name] = example[each.name].astype(_env_dtype(each.part))
    return next(iter(example.values())) if _is_one_array(signature) else example


def _is_one_array(signature: Signature) -> bool:
    return len(signature.inputs) == 1 and not signature.spaces.observation.is_composite


def _mlflow_signature(signature: Signature) -> Any:
    from mlflow.models import ModelSignature
    from mlflow.types import Schema, TensorSpec

    action = signature.spaces.action
    outputs = [(dotted(("action", *at)), x.dtype, x.shape) for at, x in action.by_path.items()]
    if signature.memory_width:
        outputs.append(("memory", "float32", (signature.memory_width,)))
    specs = [
        TensorSpec(
            np.dtype(dtype), (-1, *shape), name if len(outputs) > 1 or action.is_nested else None
        )
        for name, dtype, shape in outputs
    ]
    inputs = _input_specs(signature)
    return ModelSignature(Schema(inputs) if inputs else None, Schema(specs))


def _input_specs(signature: Signature) -> list[Any]:
    """The most that MLflow can be told without refusing a batch as a vector env gives it.

    MLflow enforces a signature before the model sees a request. Its tensors refuse a null and any
    other dtype, so columns are used where they can be, and the serving code checks their shapes.
    """
    from mlflow.types import ColSpec, TensorSpec
    from mlflow.types.schema import AnyType

    inputs, parts = signature.inputs, signature.spaces.observation.parts
    if _is_one_array(signature):
        (part,) = parts
        if len(part.shape) > 1:
            return [TensorSpec(_env_dtype(part), (-1, *part.shape))]
        return [ColSpec(_column_type(part)) for _ in range(math.prod(part.shape))]
    is_flat_dict = all(part.path == (each.name,) for part, each in zip(parts, inputs, strict=False))
    if parts[0].path and not (is_flat_dict and len(inputs) == len(parts)):
        return []  # MLflow's columns cannot hold a tuple or a dict of batches
    if is_flat_dict and not any(part.shape for part in parts):
        return [ColSpec(_column_type(part), part.name) for part in parts]
    return [ColSpec(AnyType(), each.name, required=each.role != "reward") for each in inputs]


def _env_dtype(part: Part) -> np.dtype:
    is_multi_binary = part.dtype == "uint8" and not (part.box_dtype or part.is_bytes)
    return np.dtype("int8" if is_multi_binary else part.box_dtype or part.dtype)


def _column_type(part: Part) -> str:
    return {"f": "double", "b": "boolean"}.get(_env_dtype(part).kind, "long")


@contextmanager
def _mlflow_settings() -> Iterator[None]:
    """Hide MLflow's progress notes, and keep it from copying a uv.lock that installs lit-drl."""
    name, logger = "MLFLOW_UV_AUTO_DETECT", logging.getLogger("mlflow.pyfunc")
    level = logger.level
    logger.setLevel(logging.WARNING)
    before, os.environ[name] = os.environ.get(name), "false"
    try:
        yield
    finally:
        logger.setLevel(level)
        del os.environ[name]
        if before is not None:
            os.environ[name] = before
