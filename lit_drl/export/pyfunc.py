"""Loads the MLflow models of format 1, which hold a checkpoint. They name this module."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch

from lit_drl.acting.onnx_export import built_in_forward
from lit_drl.acting.tensors import Signature
from lit_drl.algorithms.loading import load
from lit_drl.errors import ConfigError
from lit_drl.export import onnx_policy_v3
from lit_drl.export.mlflow_model import describe


class Policy(onnx_policy_v3.Policy):
    """Reads requests as the latest format does, and answers them with the module itself."""

    def __init__(self, model: Any) -> None:
        self.model, self.signature = model, Signature.of(model)
        super().__init__(describe(self.signature))

    def predict(self, model_input: Any, params: Any = None) -> Any:
        if self._is_one_observation(model_input):
            return self.model.act(model_input)
        return super().predict(model_input, params)

    def run(self, feed: dict[str, np.ndarray]) -> list[np.ndarray]:
        arguments = self.signature.arguments([torch.tensor(feed[x.name]) for x in self.inputs])
        with torch.no_grad():
            outputs = built_in_forward(self.model)(self.model, *arguments)
        return [x.numpy(force=True) for x in (outputs if self.model.memory_width else [outputs])]

    def error(self, message: str) -> Exception:
        return ConfigError(message)

    def missing_mask(self, batch_size: int) -> np.ndarray:
        warnings.warn(
            "This model was trained with action masks, but was asked to act without an "
            "action_mask, so it may choose a forbidden action.",
            stacklevel=2,
        )
        return np.ones((batch_size, *self.others["action_mask"].shape), bool)

    def _is_one_observation(self, request: Any) -> bool:
        part = self.model.spaces.of_actor.observation.parts[0]
        if self.model.memory_width or isinstance(request, pd.DataFrame):
            return False
        try:
            values = part.pick(request)
            return not isinstance(values, dict) and np.shape(values) == part.shape
        except ValueError:
            return False


def _load_pyfunc(data_path: str) -> Policy:
    return Policy(load(data_path))
