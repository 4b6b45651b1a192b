"""`info_keys`: which values of `info` are logged, and how an episode's steps are reduced to one."""

from collections.abc import Mapping, Sequence
from typing import Any

from lit_drl.envs.checks import step_checks
from lit_drl.envs.checks.step_checks import SUCCESS, Report
from lit_drl.errors import ConfigError, did_you_mean

InfoKeys = Sequence[str] | Mapping[str, str]
REDUCTIONS = ("last", "sum", "mean")


def reductions_of(info_keys: Any) -> dict[str, str]:
    """The reduction of each key. A list means the last step's values."""
    is_collection = isinstance(info_keys, list | tuple | Mapping)
    if not (is_collection and all(isinstance(key, str) for key in info_keys)):
        raise ConfigError(
            "info_keys must be a list of names, as in ['cost'], or a dict, as in "
            f"{{'cost': 'sum'}}, not {info_keys!r}."
        )
    if not isinstance(info_keys, Mapping):
        return dict.fromkeys(info_keys, "last")
    for key, reduction in info_keys.items():
        if reduction not in REDUCTIONS:
            raise ConfigError(
                f"info_keys[{key!r}] must be 'last', 'sum' or 'mean', not {reduction!r}."
                f"{did_you_mean(str(reduction), REDUCTIONS)}"
            )
        if key == SUCCESS and reduction != "last":
            raise ConfigError(
                f"{SUCCESS} is read from the last step, for the success rate. To log its "
                f"{reduction}, put it in the info under another key too."
            )
    return dict(info_keys)


class InfoTotals:
    """Running sums over one env's episode. A resume rebuilds them as it replays the episode."""

    def __init__(self, info_keys: InfoKeys, index: int) -> None:
        self._reductions, self._where = reductions_of(info_keys), f" in env {index}"
        self.keys = [key for key, reduction in self._reductions.items() if reduction != "last"]
        self._totals: dict[str, tuple[float, int]] = {}  # the sum, and the steps that gave the key

    def clear(self) -> None:
        self._totals.clear()

    def add(self, info: Mapping[str, Any]) -> None:
        for key, value in step_checks.report(info, self.keys, self._where).items():
            total, steps = self._totals.get(key, (0.0, 0))
            self._totals[key] = total + value, steps + 1

    def report(self, last_info: Mapping[str, Any]) -> Report:
        """`is_success` and the `info_keys`, less those that the episode did not give."""
        last_keys = [key for key in (SUCCESS, *self._reductions) if key not in self.keys]
        return step_checks.report(last_info, last_keys, self._where) | {
            key: total / steps if self._reductions[key] == "mean" else total
            for key, (total, steps) in self._totals.items()
        }
