"""The returns, lengths and `info_keys` of a batch of episodes, summed on their device."""

import math
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from lit_drl.envs.checks.step_checks import SUCCESS
from lit_drl.envs.episodes import Episode, EpisodeTable
from lit_drl.envs.tensors.base import Info
from lit_drl.envs.tensors.reader import one_for_each


class EpisodeTotals:
    """An episode's row has its return, its length and each key's value, which is NaN if absent.

    Attributes:
        is_whole: Whether each env's episode was seen from its first step, and so can be reported.
        rows: Of the episodes that took the latest step, including those that it ended.
    """

    def __init__(self, num_envs: int, device: torch.device, reductions: dict[str, str]) -> None:
        self._reductions = {SUCCESS: "last"} | reductions
        self._zeros = torch.zeros(num_envs, device=device)
        self._absent = torch.full_like(self._zeros, math.nan)
        self.start(None)

    def start(self, is_whole: Tensor | None) -> None:
        self.scores = self.lengths = self._zeros
        self.is_whole = self._zeros == 0 if is_whole is None else is_whole
        summed = (key for key, how in self._reductions.items() if how != "last")
        self._sums = dict.fromkeys(summed, (self._zeros, self._zeros))  # and the steps that gave it

    def add(self, reward: Tensor, done: Tensor, info: Info) -> Tensor:
        """Returns which envs have ended a whole episode."""
        scores, lengths, goes_on = self.scores + reward, self.lengths + 1, ~done
        reported = [self._reduced(key, info, goes_on) for key in self._reductions]
        self.rows = torch.stack([scores, lengths, *reported], 1)
        self.scores, self.lengths = scores * goes_on, lengths * goes_on
        ended, self.is_whole = done & self.is_whole, self.is_whole | done
        return ended

    def table(self, rows: Tensor) -> EpisodeTable:
        scores, lengths, *columns = rows.numpy(force=True).T
        given = zip(self._reductions, (each[~np.isnan(each)] for each in columns), strict=True)
        info = {key: values.tolist() for key, values in given if len(values)}
        return EpisodeTable(scores.tolist(), lengths.astype(int).tolist(), info)

    def episodes(self, rows: Tensor) -> list[Episode]:
        def report(values: list[float]) -> dict[str, float]:
            pairs = zip(self._reductions, values, strict=True)
            return {key: value for key, value in pairs if not math.isnan(value)}

        return [Episode(score, int(length), report(rest)) for score, length, *rest in rows.tolist()]

    def _reduced(self, key: str, info: Info, goes_on: Tensor) -> Tensor:
        value = self._read(key, info)
        if key not in self._sums:
            return self._absent if value is None else value
        total, steps = self._sums[key]
        if value is not None:
            total, steps = total + value, steps + 1
        self._sums[key] = total.where(goes_on, 0), steps * goes_on
        is_mean = self._reductions[key] == "mean"
        return total / steps if is_mean else total.where(steps > 0, math.nan)

    def _read(self, key: str, info: Info) -> Tensor | None:
        """One number stands for every env, as do the means that Isaac Lab logs."""
        value, zeros = info.get(key), self._zeros
        if value is None:
            return None
        if isinstance(value, Real) or (isinstance(value, Tensor) and not value.ndim):
            return zeros.clone().add_(value)  # type: ignore[arg-type]
        return one_for_each(f"info[{key!r}]", value, len(zeros), zeros.device, zeros.dtype)
