"""A module, a plain function or "random", as what chooses the actions of a simulator's envs."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.agent import Agent
from lit_drl.acting.recurrent_state import RecurrentState
from lit_drl.envs.simulator import Simulator
from lit_drl.errors import ConfigError
from lit_drl.functional.arrays import Array, to_numpy

PlainPolicy = Callable[[Any], Any] | Literal["random"]
Chooser = Callable[[Simulator], Array]  # gives a policy's actions


def module_chooser(model: Agent, rng: np.random.Generator | None) -> Chooser:
    """It holds the recurrent state, so make a new one whenever the envs are restarted."""
    recurrent_state = RecurrentState()

    def choose(simulator: Simulator) -> Tensor:
        inputs = {key: value.to(model.device) for key, value in simulator.current().items()}
        observation, mask = inputs["observation"], inputs.get("action_mask")
        if not model.memory_width:
            return model.choose_action(observation, mask, rng)
        memory = recurrent_state.before_step(model, simulator)
        action, recurrent_state.latest = model.choose_from_memory(observation, mask, rng, memory)
        return action

    return choose


def max_set_size_for(policy: Any, given: int | None) -> int | None:
    is_module = isinstance(policy, Agent)
    checks.only_with('a function or "random" as the policy', not is_module, max_set_size=given)
    if is_module:
        return policy.spaces.observation.max_set_size
    return None if given is None else checks.count("max_set_size", given)


def require_plain_policy(policy: Any) -> None:
    is_random = isinstance(policy, str) and policy == "random"
    if not (is_random or callable(policy)) or isinstance(policy, type):
        raise ConfigError(
            "The policy must be a module, a function from an observation to an action, or "
            f'"random", not {policy!r}. For a checkpoint, pass lit_drl.load(path).'
        )


def plain_chooser(policy: PlainPolicy, rng: np.random.Generator) -> Chooser:
    require_plain_policy(policy)
    if isinstance(policy, str):
        return lambda envs: envs.spaces.action.sample(
            envs.num_envs, to_numpy(envs.current().get("action_mask")), rng
        )
    return lambda envs: np.stack(
        [envs.spaces.action.checked(policy(each)) for each in envs.raw_observations()]
    )
