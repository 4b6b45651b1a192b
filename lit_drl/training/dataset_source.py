"""The dataset that an argument names, and what stands in for a missing env."""

from pathlib import Path
from typing import Any, NoReturn

from lit_drl.checkpoints.arguments import Missing
from lit_drl.datasets.dataset import OfflineDataset
from lit_drl.datasets.opening import open_dataset
from lit_drl.errors import ConfigError
from lit_drl.spaces.description import Spaces

Dataset = OfflineDataset | str | Path | dict[str, Any]


class DatasetSource:
    """It is read only when it is needed, so a checkpoint can act where its data is not."""

    def __init__(self, argument: Dataset | Missing) -> None:
        self.argument = argument
        self._opened: OfflineDataset | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_opened": None}

    @property
    def name(self) -> str:
        given = self.argument
        if isinstance(given, dict):
            given = given.get("table", "")
        if isinstance(given, str | Path):
            return Path(given).name or "dataset"
        return Path(given.name).name if isinstance(given, OfflineDataset) else "dataset"

    def open(self) -> OfflineDataset:
        if self._opened is None:
            given = self.argument
            self._opened = open_dataset(given() if isinstance(given, Missing) else given)
        return self._opened

    def for_spaces(self, spaces: Spaces, of: str) -> OfflineDataset:
        return self.open().for_spaces(spaces, of)


class NoEnv:
    """The env of a module that has only a dataset. It has the dataset's name."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, **kwargs: Any) -> NoReturn:
        raise ConfigError(
            f"This module learns from {self.__name__}, and has no env to play in. Give it one, as "
            "in lit_drl.load(path, env=...) or --model.env. Without a simulator, use "
            "lit_drl.estimate_return."
        )
