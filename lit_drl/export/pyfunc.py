"""A policy as an MLflow model. MLflow finds this module by name, so the name must stay."""

import tempfile
from pathlib import Path
from typing import Any

import lightning as L

from lit_drl import checks
from lit_drl.algorithms import BUILT_IN
from lit_drl.algorithms.loading import load
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import MASK_KEY
from lit_drl.tracking import MLflowLogger
from lit_drl.version import __version__


class Policy:
    def __init__(self, model: Any) -> None:
        self.model = model

    def predict(self, model_input: Any, params: Any = None) -> Any:
        """Greedy actions for a batch, laid out as a Gymnasium vector env gives it.

        With masks, pass {"observation": batch, "action_mask": masks}.
        """
        if self.model.memory_width:
            return self._predict_from_memory(model_input)
        mask = None
        keys = {part.path[0] for part in self.model.spaces.observation.parts if part.path}
        is_pair = isinstance(model_input, dict) and model_input.keys() == {"observation", MASK_KEY}
        if is_pair and (isinstance(model_input["observation"], dict) or "observation" not in keys):
            model_input, mask = model_input["observation"], model_input[MASK_KEY]
        return self.model.act(model_input, action_mask=mask)

    def _predict_from_memory(self, given: Any) -> dict[str, Any]:
        """A server has many callers, so each keeps its own memory."""
        if not (isinstance(given, dict) and given.keys() >= {"observation", "memory"}):
            raise ConfigError(
                'This policy has a memory. Pass {"observation": batch, "memory": None} at an '
                'episode\'s start, and after that the "memory" that each answer holds.'
            )
        checks.known_keys("predict", given, ("observation", "memory", MASK_KEY, "reward"))
        action, memory = self.model.act_from(
            given["memory"], given["observation"], given.get(MASK_KEY), given.get("reward"), True
        )
        return {"action": action, "memory": memory.numpy(force=True)}


def _load_pyfunc(data_path: str) -> Policy:
    return Policy(load(data_path))


class LogPolicy(L.Callback):
    """Logs the final policy to runs:/<run id>/policy. It holds a checkpoint, and no pickle."""

    def setup(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        is_ours = type(pl_module) in BUILT_IN.values()
        if not isinstance(trainer.logger, MLflowLogger):
            raise ConfigError("run.log_model needs the MLflow logger. Leave trainer.logger unset.")
        if not is_ours or getattr(pl_module, "has_own_encoder", False):
            raise ConfigError("run.log_model cannot store your own code. Export it to ONNX.")

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        with tempfile.TemporaryDirectory() as scratch:
            weights, folder = Path(scratch, "policy.ckpt"), Path(scratch, "policy")
            trainer.save_checkpoint(weights, weights_only=True)
            if trainer.is_global_zero and isinstance(trainer.logger, MLflowLogger):
                import mlflow.pyfunc

                mlflow.pyfunc.save_model(
                    folder,
                    loader_module=__name__,
                    data_path=str(weights),
                    pip_requirements=[f"lit-drl>={__version__}"],
                )
                trainer.logger.log_file(folder)
