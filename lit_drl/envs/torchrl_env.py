"""A simulator as a minimal TorchRL env."""

from typing import Any

from tensordict import TensorDict
from torchrl.data import Composite, Unbounded
from torchrl.envs import EnvBase

from lit_drl.envs import unchecked
from lit_drl.envs.simulator import Simulator


class TorchRLEnv(EnvBase):
    """Writes a step into flat keys, since TorchRL's nested "next" triples the cost of a step.

    The keys: observation, action, reward, terminated, done and next_observation; action_mask and
    next_action_mask if the env has masks; restarted if that can differ from done; idle if an env
    can spend a step on its reset; and info_number if the simulator has an `info_queue`.
    """

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(batch_size=(simulator.num_envs,))
        self.simulator, self._shape = simulator, self.batch_size
        specs = {
            key: Unbounded(tensor.shape, dtype=tensor.dtype, device=tensor.device)
            for key, tensor in self._current().items()
        }
        self.observation_spec = Composite(specs, shape=self.batch_size)

    def step_and_maybe_reset(self, tensordict: TensorDict) -> tuple[TensorDict, TensorDict]:
        entries = unchecked.entries(tensordict)
        entries.update(self.simulator.step_tensors(entries["action"]))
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
        return unchecked.new(self.simulator.current(), self._shape)
