"""Serves a policy as an MLflow model. Each model holds a copy of this file.

It must not import lit_drl, torch or Lightning. Python imports a name once per process, so the
name has the format's version: a change that older models cannot use needs a new name.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mlflow.exceptions import MlflowException

FORMAT_VERSION = 2
GRAPH, DESCRIPTION = "policy.onnx", "policy.json"
_ABSENT = object()


class RequestError(ValueError):
    """A request that does not fit the policy."""


@dataclass
class Input:
    """One input of the graph. `path` leads to it within a Dict or Tuple observation."""

    name: str
    role: str
    shape: list[int]
    dtype: str
    path: list[str | int]
    starts: list[int]  # with `sizes`, the range of a discrete observation
    sizes: list[int]

    @property
    def label(self) -> str:
        return f"The input {self.name!r}"

    def batch_from(self, values: Any) -> np.ndarray:
        """An array of this input's dtype, with the batch first. Each row may come flattened."""
        try:
            given = np.asarray(_numbers(values))
        except (TypeError, ValueError):
            given = np.asarray(None)
        if given.dtype.kind not in "biuf":
            raise RequestError(f"{self.label} must hold numbers, equally many in each row.")
        rows = list(given.shape[1:])
        is_flat = len(rows) <= 1 and math.prod(rows) == math.prod(self.shape)
        if not given.ndim or not (rows == self.shape or is_flat):
            shape = ", ".join(map(str, ["batch", *self.shape]))
            raise RequestError(f"{self.label} has shape {list(given.shape)}, not [{shape}].")
        with np.errstate(invalid="ignore", over="ignore"):
            array = given.astype(self.dtype).reshape(len(given), *self.shape)
        self._check_values(given.reshape(array.shape), array)
        return array

    def _check_values(self, given: np.ndarray, array: np.ndarray) -> None:
        if not (np.isfinite(given).all() and np.isfinite(array).all()):
            raise RequestError(f"{self.label} is NaN or infinite.")
        if array.dtype.kind in "iu" and (array != given).any():
            value = given[array != given][0]
            raise RequestError(f"{self.label} holds {value}, which {self.dtype} cannot hold.")
        if array.dtype.kind == "b" and (given < 0).any():
            raise RequestError(f"{self.label} must be 1 for an allowed action, and otherwise 0.")
        if self.sizes:
            indices = array.reshape(len(array), len(self.sizes)) - self.starts
            if ((indices < 0) | (indices >= self.sizes)).any():
                raise RequestError(f"{self.label} lies outside its observation space.")


class Policy:
    """Turns any form of request into the graph's inputs. A subclass runs the graph."""

    def __init__(self, description: Mapping[str, Any]) -> None:
        self.description = description
        self.inputs = [Input(**each) for each in description["inputs"]]
        self.parts = [each for each in self.inputs if each.role == "observation"]
        self.others = {each.role: each for each in self.inputs if each.role != "observation"}

    def run(self, feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        raise NotImplementedError

    def error(self, message: str) -> Exception:
        return MlflowException.invalid_parameter_value(message)  # a server answers 400 with it

    def missing_mask(self, batch_size: int) -> np.ndarray:
        raise RequestError('This policy needs an "action_mask" beside the "observation".')

    def predict(self, model_input: Any, params: Any = None) -> Any:
        """Greedy actions. With a memory, {"action": ..., "memory": ...}: the caller keeps it."""
        try:
            feed = self._feed(self._columns(model_input))
        except RequestError as error:
            raise self.error(str(error)) from None
        action, *memory = self.run(feed)
        action = action.astype(self.description["action"]["dtype"])
        return {"action": action, "memory": memory[0]} if memory else action

    def _columns(self, request: Any) -> Mapping[Any, Any]:
        """The request as a mapping from names to batches."""
        if isinstance(request, list) and request and isinstance(request[0], Mapping):
            request = pd.DataFrame(request)
        is_one_array = len(self.inputs) == 1 and not self.parts[0].path
        if isinstance(request, pd.DataFrame):
            columns = {name: request[name].to_numpy() for name in request}
            if is_one_array and "observation" not in columns:  # a column for each feature
                rows = request.to_numpy()
                return {"observation": rows[:, 0] if len(columns) == 1 else rows}
            return columns
        return request if isinstance(request, Mapping) else {"observation": request}

    def _feed(self, columns: Mapping[Any, Any]) -> dict[str, np.ndarray]:
        # An observation that is wrapped in "observation" leaves the outer names to our inputs.
        is_wrapped = self._is_wrapped(columns)
        feed = {}
        for part in self.parts:
            values = _find(columns, ["observation", *part.path] if is_wrapped else part.path)
            if values is _ABSENT and (values := _find(columns, [part.name])) is _ABSENT:
                raise RequestError(f"{part.label} is missing. The request has {list(columns)}.")
            feed[part.name] = part.batch_from(values)
        batch_size = len(feed[self.parts[0].name])
        given = {
            role: _find(columns, [role if is_wrapped and role in columns else each.name])
            for role, each in self.others.items()
        }
        if mask := self.others.get("action_mask"):
            feed[mask.name] = self._mask(mask, given["action_mask"], batch_size)
        if "memory" in self.others:
            feed |= self._memory(given["memory"], given.get("reward"), batch_size)
        _require_equal_lengths({name: len(batch) for name, batch in feed.items()})
        self._require_an_allowed_action(feed)
        return feed

    def _is_wrapped(self, columns: Mapping[Any, Any]) -> bool:
        return all(
            _find(columns, ["observation", *part.path]) is not _ABSENT for part in self.parts
        )

    def _mask(self, mask: Input, values: Any, batch_size: int) -> np.ndarray:
        if values is _ABSENT or values is None:
            return self.missing_mask(batch_size)
        if len(self.description["action"]["sizes"]) > 1:  # each dimension may have its own mask
            if isinstance(values, tuple):
                values = list(zip(*values, strict=False))
            if isinstance(values, list | np.ndarray):
                values = [np.hstack(row) if _is_sequence(row) else row for row in values]
        return mask.batch_from(values)

    def _memory(self, memories: Any, rewards: Any, batch_size: int) -> dict[str, np.ndarray]:
        """A null memory starts an episode, for the whole batch or for one row."""
        if memories is _ABSENT:
            raise RequestError(
                'This policy has a memory. Pass {"observation": batch, "memory": None} at an '
                'episode\'s start, and after that the "memory" of the previous answer.'
            )
        memory, reward = self.others["memory"], self.others.get("reward")
        rows = _rows(memories, batch_size)
        is_start = [_is_null(row) for row in rows]
        zeros = np.zeros(memory.shape)
        feed = {memory.name: memory.batch_from([zeros if _is_null(x) else x for x in rows])}
        if reward is not None:
            rows = _rows(None if rewards is _ABSENT else rewards, batch_size)
            _require_equal_lengths({memory.name: len(is_start), reward.name: len(rows)})
            rows = [0 if start else row for start, row in zip(is_start, rows, strict=True)]
            if any(map(_is_null, rows)):
                raise RequestError(
                    f"After an episode's first step, pass the previous step's {reward.name!r} too."
                )
            feed[reward.name] = reward.batch_from(rows)
        return feed

    def _require_an_allowed_action(self, feed: dict[str, np.ndarray]) -> None:
        if masks := [feed[name] for name in self.description["masks"]]:
            allowed = np.hstack([x.reshape(len(x), math.prod(x.shape[1:])) != 0 for x in masks])
            starts = np.cumsum([0, *self.description["action"]["sizes"][:-1]])
            if not np.logical_or.reduceat(allowed, starts, axis=1).all():
                raise RequestError("The action_mask allows no action.")


class OnnxPolicy(Policy):
    def __init__(self, folder: Path) -> None:
        import onnxruntime

        super().__init__(json.loads((folder / DESCRIPTION).read_text(encoding="utf-8")))
        self.session = onnxruntime.InferenceSession(
            str(folder / GRAPH), providers=["CPUExecutionProvider"]
        )

    def run(self, feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        return self.session.run(None, feed)


def _load_pyfunc(data_path: str) -> Policy:
    """MLflow calls this by name."""
    return OnnxPolicy(Path(data_path))


def _require_equal_lengths(lengths: dict[str, int]) -> None:
    if len(set(lengths.values())) > 1:
        raise RequestError(f"The inputs have different batch sizes: {lengths}.")


def _find(node: Any, path: list[Any]) -> Any:
    """The batch at `path`, whether the request is a nest of batches or a batch of nests."""
    node = _unboxed(node)
    if not path:
        return node
    key, *rest = path
    if isinstance(node, Mapping):  # JSON's keys are all text
        key = key if key in node else str(key)
        return _find(node[key], rest) if key in node else _ABSENT
    if isinstance(node, tuple):
        return _find(node[key], rest) if key in range(len(node)) else _ABSENT
    if not _is_sequence(node) or not len(node):
        return _ABSENT
    rows = [_unboxed(row) for row in node]
    for key in path:
        rows = [_entry(row, key) for row in rows]
    return _ABSENT if any(row is _ABSENT for row in rows) else rows


def _entry(row: Any, key: Any) -> Any:
    if isinstance(row, Mapping):
        return row.get(key, row.get(str(key), _ABSENT))
    return row[key] if _is_sequence(row) and key in range(len(row)) else _ABSENT


def _unboxed(value: Any) -> Any:
    """MLflow puts a JSON null or object into an array of no dimensions. CSV cells are text."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    if isinstance(value, str):
        try:
            return json.loads(value.lower() if value in ("True", "False") else value)
        except ValueError:
            return value
    return value


def _numbers(value: Any) -> Any:
    """Nested lists or arrays of numbers, from cells that may be arrays of objects, or text."""
    value = _unboxed(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return value
    if not _is_sequence(value) or (len(value) and type(value[0]) in (int, float)):
        return value.tolist() if isinstance(value, np.ndarray) else value
    return [_numbers(each) for each in value]


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def _rows(values: Any, batch_size: int) -> list[Any]:
    return list(values) if _is_sequence(values) else [values] * batch_size


def _is_null(value: Any) -> bool:
    value = _unboxed(value)
    return not _is_sequence(value) and bool(pd.isna(value))
