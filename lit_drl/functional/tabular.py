"""Dynamic programming on a known MDP."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lit_drl import checks
from lit_drl.errors import ConfigError

Outcome = tuple[float, int, float, bool]


def q_value_iteration(
    table: Mapping[int, Mapping[int, Sequence[Outcome]]],
    gamma: float,
    *,
    tolerance: float = 1e-10,
    max_sweeps: int = 100_000,
) -> Tensor:
    """The optimal Q-values, shape [states, actions], in float64.

    `table[state][action]` lists `(probability, next_state, reward, terminated)`, as the attribute
    `P` of Gymnasium's toy-text envs does.
    """
    checks.number("gamma", gamma, 0, 1)
    states, actions = len(table), len(table[0])
    rows = [
        (state * actions + action, *outcome)
        for state in range(states)
        for action in range(actions)
        for outcome in table[state][action]
    ]
    pair, probability, next_state, reward, terminated = torch.tensor(rows, dtype=torch.float64).T

    def expectation(per_outcome: Tensor) -> Tensor:
        sums = torch.zeros(states * actions, dtype=torch.float64)
        return sums.index_add_(0, pair.long(), probability * per_outcome).view(states, actions)

    unbalanced = (expectation(torch.ones_like(reward)) - 1).abs() > 1e-6
    if unbalanced.any():
        state, action = unbalanced.nonzero()[0].tolist()
        raise ConfigError(f"The probabilities in table[{state}][{action}] do not add up to 1.")

    q_values = torch.zeros(states, actions, dtype=torch.float64)
    for _ in range(max_sweeps):
        next_value = q_values.amax(1)[next_state.long()]
        previous, q_values = q_values, expectation(reward + gamma * (1 - terminated) * next_value)
        if (q_values - previous).abs().max() <= tolerance:
            return q_values
    raise ConfigError(f"The values did not converge in {max_sweeps} sweeps: lower gamma.")
