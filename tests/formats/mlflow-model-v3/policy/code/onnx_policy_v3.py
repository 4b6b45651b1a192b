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

FORMAT_VERSION = 3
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
    count: str | None = None  # for a set's items, the name of the input that counts them

    @property
    def label(self) -> str:
        return f"The input {self.name!r}"

    def batch_from(self, values: Any, counts: np.ndarray | None = None) -> np.ndarray:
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
        given = given.reshape(len(given), *self.shape)
        if counts is not None:
            given = self._with_blank_padding(given, counts)
        with np.errstate(invalid="ignore", over="ignore"):
            array = given.astype(self.dtype)
        self._check_values(given, array)
        return array

    def _with_blank_padding(self, items: np.ndarray, counts: np.ndarray) -> np.ndarray:
        _require_equal_lengths({self.name: len(items), str(self.count): len(counts)})
        is_real = np.arange(self.shape[0]) < counts[:, None]
        blank = np.reshape(self.starts, self.shape) if self.starts else 0
        return np.where(is_real.reshape(is_real.shape + (1,) * (items.ndim - 2)), items, blank)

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
        self.actions = description["action"]
        self.sizes = [size for part in self.actions for size in part["sizes"]]
        self.others = {each.role: each for each in self.inputs if each.role != "observation"}

    def run(self, feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        raise NotImplementedError

    def error(self, message: str) -> Exception:
        return MlflowException.invalid_parameter_value(message)  # a server answers 400 with it

    def missing_mask(self, batch_size: int) -> np.ndarray:
        raise RequestError('This policy needs an "action_mask" beside the "observation".')

    def predict(self, model_input: Any, params: Any = None) -> Any:
        """Greedy actions. With a memory, {"action": ..., "memory": ...}: the caller keeps it.

        A Dict or Tuple action is a dict too, with "action.key" for each part.
        """
        try:
            feed = self._feed(self._columns(model_input))
        except RequestError as error:
            raise self.error(str(error)) from None
        outputs = self.run(feed)
        pairs = zip(self.actions, outputs, strict=False)
        answer = {part["name"]: batch.astype(part["dtype"]) for part, batch in pairs}
        if "memory" in self.others:
            answer["memory"] = outputs[-1]
        return answer["action"] if answer.keys() == {"action"} else answer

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
        feed: dict[str, np.ndarray] = {}
        for part in sorted(self.parts, key=lambda part: part.count is not None):  # counts first
            values = _find(columns, ["observation", *part.path] if is_wrapped else part.path)
            if values is _ABSENT and (values := _find(columns, [part.name])) is _ABSENT:
                raise RequestError(f"{part.label} is missing. The request has {list(columns)}.")
            feed[part.name] = part.batch_from(values, feed[part.count] if part.count else None)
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
        if self.actions[0]["path"]:
            values = [self._flat_mask(row) for row in _mask_rows(values)]
        elif len(self.sizes) > 1:  # each dimension may have its own mask
            if isinstance(values, tuple):
                values = list(zip(*values, strict=False))
            if isinstance(values, list | np.ndarray):
                values = [np.hstack(row) if _is_sequence(row) else row for row in values]
        return mask.batch_from(values)

    def _flat_mask(self, mask: Any) -> Any:
        """One row's, which may be nested as the action is. No entry allows every choice."""
        given = _leaves(mask)
        if () in given:
            return mask
        flags = []
        for part in (part for part in self.actions if part["sizes"]):
            path, size = tuple(map(str, part["path"])), sum(part["sizes"])
            own = [given.pop(at) for at in list(given) if at[: len(path)] == path]
            flags.append(np.hstack(own) if own else np.ones(size))
            if len(flags[-1]) != size:
                raise RequestError(f"The action_mask of {part['name']!r} needs {size} flags.")
        for path in given:
            raise RequestError(f"The action_mask has {'.'.join(path)!r}, which is not discrete.")
        return np.hstack(flags)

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
        for names, sizes in self.description["masks"]:
            flags = [
                x.reshape(len(x), math.prod(x.shape[1:])) != 0 for x in map(feed.__getitem__, names)
            ]
            starts = np.cumsum([0, *sizes[:-1]])
            if not np.logical_or.reduceat(np.hstack(flags), starts, axis=1).all():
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


def _mask_rows(masks: Any) -> list[Any]:
    """From a batch of masks, or a nest of batches. A vector env's `_key` markers are left out."""
    if not isinstance(masks := _unboxed(masks), Mapping | tuple):
        return _rows(masks, 1)
    entries = dict(masks.items() if isinstance(masks, Mapping) else enumerate(masks))
    markers = {f"_{key}" for key in entries}
    columns = {
        key: _mask_rows(batch)
        for key, batch in entries.items()
        if key not in markers and _unboxed(batch) is not None
    }
    _require_equal_lengths({f"action_mask.{key}": len(rows) for key, rows in columns.items()})
    return [
        {key: x for key, x in zip(columns, row, strict=True) if _was_given(entries, key, at)}
        for at, row in enumerate(zip(*columns.values(), strict=True))
    ]


def _was_given(entries: Mapping[Any, Any], key: Any, row: int) -> bool:
    return f"_{key}" not in entries or entries[f"_{key}"][row]


def _leaves(node: Any, path: tuple[str, ...] = ()) -> dict[tuple[str, ...], Any]:
    """The lists of numbers in a nest, by their keys as text. A null is left out."""
    node = _unboxed(node)
    if isinstance(node, Mapping):
        entries = list(node.items())
    elif _is_sequence(node) and not all(map(np.isscalar, node)):
        entries = list(enumerate(node))
    else:
        return {} if node is None else {path: node}
    return {at: x for key, each in entries for at, x in _leaves(each, (*path, str(key))).items()}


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
