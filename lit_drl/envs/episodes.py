"""What is kept of an episode that has ended."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from lit_drl.envs.checks.step_checks import Report


class Episode(NamedTuple):
    score: float
    length: int
    info: Report


@dataclass
class EpisodeTable:
    """Episodes by column, so that thousands need no loop. `info` has the values that were given."""

    scores: list[float] = field(default_factory=list)
    lengths: list[int] = field(default_factory=list)
    info: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, episodes: Iterable[Episode]) -> "EpisodeTable":
        table = cls()
        for score, length, info in episodes:
            table.scores.append(score)
            table.lengths.append(length)
            for key, value in info.items():
                table.info.setdefault(key, []).append(value)
        return table

    def __len__(self) -> int:
        return len(self.scores)

    def __add__(self, other: "EpisodeTable") -> "EpisodeTable":
        keys = self.info | other.info
        info = {key: self.info.get(key, []) + other.info.get(key, []) for key in keys}
        return EpisodeTable(self.scores + other.scores, self.lengths + other.lengths, info)
