"""A simulator as a lean TorchRL env."""

from typing import Any

import numpy as np
import torch
from tensordict import TensorDict
from torchrl.data import Composite, Unbounded
from torchrl.envs import EnvBase

from lit_drl.envs.simulator import Simulator


class TorchRLEnv(EnvBase):
    """Writes a step into flat keys, since TorchRL's nested "next" triples the cost of a step.

    The keys: observation, action, reward, terminated, done and next_observation; action_mask and
    next_action_mask if the env has masks; and restarted if that can differ from done.
    """

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(batch_size=(simulator.num_envs,))
        self.simulator = simulator
        specs = {
            key: Unbounded(array.shape, dtype=torch.from_numpy(array).dtype)
            for key, array in self._current_arrays().items()
        }
        self.observation_spec = Composite(specs, shape=self.batch_size)

    def step_and_maybe_reset(self, tensordict: TensorDict) -> tuple[TensorDict, TensorDict]:
        step = self.simulator.step(tensordict.get("action").numpy())
        outcome = {
            "reward": step.reward,
            "terminated": step.terminated,
            "done": step.done,
            "next_observation": step.next_observation,
        }
        if step.next_action_mask is not None:
            outcome["next_action_mask"] = step.next_action_mask
        if step.restarted is not step.done:
            outcome["restarted"] = step.restarted
        for key, array in outcome.items():
            tensordict.set(key, torch.from_numpy(array))
        return tensordict, self._current()

    def _reset(self, tensordict: TensorDict | None = None, **kwargs: Any) -> TensorDict:
        # A new collector resets its env, which must not end the episodes that a resume restored.
        return self._current()

    def reset(self, tensordict: TensorDict | None = None, **kwargs: Any) -> TensorDict:
        return self._reset()  # without the done flags that EnvBase adds, whose shape is not ours

    def _step(self, tensordict: TensorDict) -> TensorDict:
        raise NotImplementedError("This env serves a Collector, through step_and_maybe_reset.")

    def _set_seed(self, seed: int | None) -> None:
        raise NotImplementedError("The simulator takes its seed when it is made.")

    def _current(self) -> TensorDict:
        tensors = {key: torch.from_numpy(array) for key, array in self._current_arrays().items()}
        return TensorDict(tensors, self.batch_size)

    def _current_arrays(self) -> dict[str, np.ndarray]:
        simulator = self.simulator
        if simulator.action_mask is None:
            return {"observation": simulator.observation}
        return {"observation": simulator.observation, "action_mask": simulator.action_mask}
