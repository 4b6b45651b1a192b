"""XQC's scale of rewards, which keeps the returns inside its critics' fixed support."""

import numpy as np
import torch
from tensordict import TensorDict
from torch import Tensor

from lit_drl.data.dataset_storage import DatasetTransitions
from lit_drl.functional.arrays import to_numpy
from lit_drl.functional.returns import gae
from lit_drl.networks.normalization import RewardScale
from lit_drl.ranks import Ranks
from lit_drl.training.replay import Replay

SUPPORT_LIMIT = 5.0
LARGEST_SCALED_RETURN = 4.0  # which leaves room for the entropy, and for a better policy
LONGEST_HORIZON = 1000


class ReturnScale(RewardScale):
    """The standard deviation of the discounted return, or a quarter of the largest if that is more.

    A time limit is bootstrapped through, so only a termination ends a return here. Otherwise the
    values of an env with short episodes would be many times the largest return seen.
    """

    def __init__(self) -> None:
        super().__init__(is_centred=True)

    def measure(
        self, replay: Replay, batch: TensorDict, running_return: np.ndarray, ranks: Ranks
    ) -> None:
        """Take in the latest rollout. Each env's `running_return` is brought up to date."""
        if (demonstrations := replay.known_in_advance) is not None and not self.count:
            self._cover(torch.from_numpy(_returns_of(demonstrations)), Ranks())
        reward, terminated = (
            to_numpy(replay.latest(key, batch)).reshape(-1, len(running_return))
            for key in ("reward", "terminated")
        )
        returns = np.empty_like(reward)
        for step in range(len(reward)):
            returns[step] = replay.loader.storage.gamma * running_return + reward[step]
            running_return[:] = returns[step] * ~terminated[step]
        samples = torch.from_numpy(returns.ravel())
        if replay.settings.hindsight and len(batch):
            # No episode has paid these rewards. Each is taken to repeat, as at a goal that is held.
            samples = batch["reward"] / (1 - batch["discount"]).clamp(min=1 / LONGEST_HORIZON)
        self._cover(samples, ranks)

    def _cover(self, returns: Tensor, ranks: Ranks) -> None:
        returns = returns.to(self.peak.device)
        self.update(returns, ranks.mean)
        self.peak.copy_(self.peak.maximum(ranks.max(returns.abs().max())))
        self.deviation.copy_(self.deviation.maximum(self.peak / LARGEST_SCALED_RETURN))


def _returns_of(demonstrations: DatasetTransitions) -> np.ndarray:
    data = demonstrations.dataset
    terminated = np.zeros(len(data), bool)
    terminated[data.episode_starts[1:] - 1] = data.terminated
    return gae(demonstrations.rewards(), terminated, demonstrations.gamma, 1.0)
