"""What the bundled recipes scored, from the table beside them."""

import csv
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median

from lit_drl.config.recipes import ROOT


@dataclass(frozen=True)
class Scores:
    """A recipe's runs, in the order of their seeds."""

    rows: list[dict[str, str]]

    def each(self, column: str) -> list[float]:
        """The column's values, without the runs in which it was not measured."""
        return [float(row[column]) for row in self.rows if row[column]]

    @property
    def mean(self) -> float:
        return fmean(self.each("score"))

    @property
    def minutes(self) -> str:
        return f"{median(minutes):.1f}" if (minutes := self.each("minutes")) else "?"


def read_scores(path: Path = ROOT / "scores.csv") -> dict[str, Scores]:
    by_recipe = defaultdict(list)
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    for row in sorted(rows, key=lambda row: (row["recipe"], int(row["seed"]))):
        by_recipe[row["recipe"]].append(row)
    return {name: Scores(rows) for name, rows in by_recipe.items()}


def rounded(score: float) -> str:
    decimals = 2 if abs(score) < 10 else 1 if abs(score) < 1000 else 0
    return f"{score:.{decimals}f}"
