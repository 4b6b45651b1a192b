"""Judging a policy from a dataset, with no simulator."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import fmean, pstdev
from typing import Any

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

from lit_drl import checks
from lit_drl.acting.agent import Agent
from lit_drl.data.dataset_storage import BYTES_AT_ONCE, DatasetTransitions
from lit_drl.data.minibatches import Minibatch
from lit_drl.datasets.opening import open_dataset
from lit_drl.errors import ConfigError
from lit_drl.evaluation.fitted_q import NextActions, fit_logged_policy, fit_q_function
from lit_drl.evaluation.policies import PlainPolicy, require_plain_policy
from lit_drl.functional.schedules import end_of
from lit_drl.functional.td import of_action
from lit_drl.networks.data_policy import TINY
from lit_drl.networks.distributions import Gaussian
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import Spaces

RARE_PROBABILITY = 0.02  # of a discrete action
RARE_DEVIATIONS = 3.0  # of a continuous one
LEAST_NOISE = 0.05  # of the actions' spread: what even a deterministic policy's log covers
TOO_MANY_RARE = 0.1
UPDATES_OF_THE_LOGGED_POLICY = 2000
MOST_BYTES_CHECKED = 2**24
FIRST_ACTIONS = 2000
Choose = Callable[[Tensor, Tensor | None], Tensor]  # from encoded observations and masks


@dataclass(frozen=True)
class Estimate:
    """A policy's discounted return from the dataset's first states, in the data's own units.

    Attributes:
        values: One from each seed of the fit.
        outside_data: The fraction of the data's states where the policy takes an action that the
            data seldom has there. The estimate for such an action is a guess.
    """

    values: list[float]
    outside_data: float

    @property
    def mean(self) -> float:
        return fmean(self.values)

    @property
    def std(self) -> float:
        """Over the seeds. It leaves out the error from gaps in the data, which they all share."""
        return pstdev(self.values)


def estimate_return(
    model: Agent | PlainPolicy,
    dataset: Any,
    gamma: float | None = None,
    *,
    seeds: int = 3,
    updates: int = 5000,
    deterministic: bool | None = None,
) -> Estimate:
    """Fitted Q evaluation. It ranks policies better than it predicts their returns.

    A time limit is bootstrapped through, so only a termination ends the return.

    Args:
        model: Any algorithm without memory. Or a function from one observation to an action, or
            "random".
        dataset: An OfflineDataset with rewards, its folder, or a Minari id.
        gamma: The discount factor. Default: the module's, or 0.99.
        seeds: How many times to fit, each with other weights and minibatches.
        updates: Gradient steps in each fit. A longer horizon needs more.
        deterministic: A module takes its greedy action, or else samples. Default: the module's
            `eval_deterministic`.
    """
    own_gamma = end_of(getattr(model, "gamma", 0.99))
    gamma = checks.number("gamma", checks.default(gamma, own_gamma), 0, 1)
    seeds, updates = checks.count("seeds", seeds), checks.count("updates", updates)
    data, rng = open_dataset(dataset), np.random.default_rng(0)
    if isinstance(model, Agent):
        data = data.for_spaces(model.spaces, f"this {type(model).__name__}")
        is_greedy = checks.default(deterministic, model.eval_deterministic)
        choose, device = _of_module(model, None if is_greedy else rng), model.device
    else:
        checks.only_with("a module as the policy", False, deterministic=deterministic)
        choose, device = _of_plain_policy(model, data.spaces, rng), torch.device("cpu")
    transitions = DatasetTransitions(data, gamma)
    is_function = not isinstance(model, Agent | str)
    next_actions = _next_actions(transitions, choose, is_function)
    with torch.inference_mode(False):  # a callback may call this during validation
        outside = _fraction_outside(transitions, choose, device)
        fits = [fit_q_function(transitions, next_actions, updates, n, device) for n in range(seeds)]
    if outside > TOO_MANY_RARE:
        rank_zero_warn(
            f"In {outside:.0%} of the states of {data.name}, this policy takes an action that the "
            "data seldom or never has there. The estimate is then largely a guess."
        )
    first_steps, totals = data.episode_starts[:-1], np.zeros(seeds)
    if not is_function:  # it may sample its actions
        first_steps = first_steps.repeat(math.ceil(FIRST_ACTIONS / len(first_steps)))
    at_once = max(1, BYTES_AT_ONCE // data.spaces.observation.nbytes)
    for steps in np.split(first_steps, range(at_once, len(first_steps), at_once)):
        observation, mask = torch.from_numpy(data.observations_at(steps)), data.masks_at(steps)
        action = choose(observation, None if mask is None else torch.from_numpy(mask))
        with torch.no_grad():
            totals += [float(q(observation.to(device), action.to(device)).sum()) for q in fits]
    return Estimate((totals / len(first_steps)).tolist(), outside)


def _of_module(model: Agent, rng: np.random.Generator | None) -> Choose:
    if model.memory_width:
        raise ConfigError(
            "estimate_return needs a policy that acts on one observation, but this one has memory."
        )
    layout = model.spaces.action

    def choose(observation: Tensor, mask: Tensor | None) -> Tensor:
        mask = None if mask is None else mask.to(model.device)
        with model.evaluating():
            action = model.choose_action(observation.to(model.device), mask, rng).cpu()
        return _within_limits(layout, action)

    return choose


def _of_plain_policy(policy: Any, spaces: Spaces, rng: np.random.Generator) -> Choose:
    require_plain_policy(policy)
    layout = spaces.action

    def choose(observation: Tensor, mask: Tensor | None) -> Tensor:
        if policy == "random":
            allowed = None if mask is None else mask.numpy()
            return torch.from_numpy(layout.sample(len(observation), allowed, rng))
        each = spaces.observation.as_from_env(observation.numpy())
        actions = np.stack([layout.checked(policy(one)) for one in each])
        return _within_limits(layout, torch.from_numpy(actions))

    return choose


def _within_limits(layout: ActionLayout, action: Tensor) -> Tensor:
    if not layout.box_dims:
        return action
    indices, reals = layout.split(action.float())
    return torch.cat([indices, reals.clamp(*torch.tensor(layout.limits))], 1)


def _next_actions(data: DatasetTransitions, choose: Choose, is_function: bool) -> NextActions:
    """A function takes one observation at a time, so it is asked only once for each."""

    def ask(batch: Minibatch) -> Tensor:
        return choose(batch["next_observation"], batch.get("next_action_mask"))

    if is_function:
        answers = torch.cat([ask(chunk) for chunk in data.chunks()])
        return lambda index, _: answers[index]
    return lambda _, batch: ask(batch)


def _fraction_outside(data: DatasetTransitions, choose: Choose, device: torch.device) -> float:
    """By a clone of the logged policy."""
    clone, columns = fit_logged_policy(data, UPDATES_OF_THE_LOGGED_POLICY, device), []
    for chunk in data.chunks(MOST_BYTES_CHECKED):
        observation, mask = chunk["observation"], chunk.get("action_mask")
        with torch.no_grad():
            usual = clone(observation.to(device), None if mask is None else mask.to(device))
        columns.append((usual.parameters.cpu(), chunk["action"], choose(observation, mask)))
    parameters, logged, own = map(torch.cat, zip(*columns, strict=True))
    layout = data.dataset.spaces.action
    *logits, gaussian = parameters.split([*layout.sizes, 2 * layout.box_dims], 1)
    indices, reals = layout.split(own)
    is_rare = torch.zeros(len(own), dtype=torch.bool)
    for x, index in zip(logits, indices.long().unbind(1), strict=True):
        # Among many choices, even evenly spread data has each one seldom.
        is_rare |= of_action(x.softmax(1), index) < min(0.2 / x.shape[1], RARE_PROBABILITY)
    if layout.box_dims:
        mean, logged = Gaussian(gaussian).mean, layout.split(logged)[1]
        deviation = (logged - mean).square().mean(0).sqrt().maximum(LEAST_NOISE * logged.std(0))
        is_rare |= ((reals - mean).abs() > RARE_DEVIATIONS * deviation + TINY).any(1)
    return float(is_rare.float().mean())
