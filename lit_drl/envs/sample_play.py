"""A few seeded steps of a PettingZoo env, to tell whether a copy behaves as its original does."""

import copy
import pickle
from collections.abc import Mapping
from typing import Any

import numpy as np

from lit_drl.spaces.actions import ActionLayout

STEPS = 50


def sample_play(env: Any) -> list[bytes]:
    """All that the env gave, in a form that can be compared."""
    rng, seen = np.random.default_rng(0), []

    def action(agent: Any, observation: Any, info: Any) -> Any:
        space = copy.deepcopy(env.action_space(agent))
        space.seed(int(rng.integers(2**31)))
        holders = (each for each in (info, observation) if isinstance(each, Mapping))
        mask = next((each["action_mask"] for each in holders if "action_mask" in each), None)
        if mask is None:
            return space.sample()
        layout = ActionLayout.of(space)
        return layout.for_env(layout.decode(layout.sample(1, layout.encode_mask(mask), rng))[0])

    first = env.reset(seed=0)
    if hasattr(type(env), "agent_iter"):
        for agent in env.agent_iter(STEPS):
            observation, *outcome, info = env.last()
            seen.append(pickle.dumps((observation, outcome)))
            env.step(None if any(outcome[1:]) else action(agent, observation, info))
        return seen
    observations, infos = first
    while env.agents and len(seen) < STEPS:
        actions = {each: action(each, observations[each], infos.get(each)) for each in env.agents}
        observations, *outcome, infos = env.step(actions)
        seen.append(pickle.dumps((observations, outcome)))
    return seen
