"""Running a fit in stages, so that a search can judge it in between. A resume is exact."""

import json
from pathlib import Path
from typing import Any

import lightning as L

from lit_drl.checkpoints.files import write_atomically

FILE, FORMAT_VERSION = "validations.json", 1


class Stage(L.Callback):
    """Ends the fit with the first validation past a `share` of its budget.

    The validations are kept in the run's folder, since the tracking store may be unreachable.
    """

    def __init__(self, folder: Path, share: float) -> None:
        self.path, self.share = folder / FILE, share
        stored = json.loads(self.path.read_text()) if self.path.exists() else {}
        self._returns: dict[float, float] = dict(
            stored.get("returns", [])
        )  # by share of the budget
        self._reached: float = stored.get("reached", 0.0)
        self._paused_at: float | None = None

    @property
    def is_over(self) -> bool:
        return self._reached >= self.share

    def validations(self) -> list[float]:
        """The returns up to this stage's end, even if the run has gone further since."""
        last = min((at for at in self._returns if at >= self.share), default=float("inf"))
        return [score for at, score in sorted(self._returns.items()) if at <= last]

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        score = trainer.callback_metrics.get("val/return")
        if score is not None and not trainer.sanity_checking:
            spent = pl_module.timesteps / pl_module.total_timesteps
            self._returns[spent] = float(score)
            self._save()
            if spent >= self.share and not trainer.should_stop:
                trainer.should_stop, self._paused_at = True, spent

    def end(self) -> None:
        """Call it after the checkpoint is written. A fit that ended by itself has no next stage."""
        self._reached = self._paused_at or 1.0
        self._save()

    def _save(self) -> None:
        returns = sorted(self._returns.items())
        content = {"format_version": FORMAT_VERSION, "reached": self._reached, "returns": returns}
        write_atomically(self.path, lambda file: file.write(json.dumps(content).encode()))
