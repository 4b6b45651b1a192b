"""Learning rates: our schedule scales each group's own, until something else sets it.

A group keeps `(own, reference, value)`: its rate is `own` when the schedule is at `reference`, and
the schedule was last at `value`. None marks a group that is left alone. Being in the group, this is
saved and restored with the optimiser.
"""

from dataclasses import asdict, dataclass
from typing import Any

import lightning as L
from lightning.pytorch.utilities import rank_zero_warn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lit_drl.checkpoints.format import RATE


def adopt_groups(optimizer: Optimizer, reference: float) -> None:
    """Take each new group's present rate as the one that it has when the schedule is there."""
    for group in optimizer.param_groups:
        if RATE not in group:
            rate = group.get("lr")
            if not isinstance(rate, float | int):
                group[RATE] = None
            elif rate == reference:
                group[RATE] = (1.0, 1.0, reference)
            else:
                group[RATE] = (rate, reference, reference) if reference else None


def leave_alone(optimizer: Optimizer) -> None:
    for group in optimizer.param_groups:
        group[RATE] = None


def follow_schedule(optimizer: Optimizer, value: float) -> None:
    groups = optimizer.param_groups
    adopt_groups(optimizer, next((group[RATE][2] for group in groups if group.get(RATE)), 0.0))
    for group in groups:
        if group[RATE] is not None:
            own, reference, before = group[RATE]
            if group["lr"] == own * (before / reference):
                group["lr"], group[RATE] = own * (value / reference), (own, reference, value)
            else:
                group[RATE] = None


@dataclass
class _Progress:
    clock: int  # the epoch or the update that the scheduler has been brought up to
    position: Any  # where we left it


class Schedulers:
    """Steps the schedulers of `configure_optimizers`, unless the user's own code does.

    Lightning steps none under manual optimisation. Each step here is put off until its rate is
    needed, by when a hook of the user's would have taken it.
    """

    def __init__(self, module: L.LightningModule, updates: int, saved: list[Any]) -> None:
        self._module, self._configs = module, module.trainer.lr_scheduler_configs
        clocks = {"step": updates, "epoch": module.current_epoch}
        self._progress = [_Progress(**each) for each in saved]
        if len(saved) != len(self._configs):
            self._progress = [
                _Progress(clocks[config.interval], _position(config.scheduler))
                for config in self._configs
            ]

    def catch_up(self, interval: str, clock: int) -> None:
        for config, progress in zip(self._configs, self._progress, strict=False):
            scheduler: Any = config.scheduler
            while config.interval == interval and progress.clock < clock:
                progress.clock += 1
                if progress.clock % config.frequency or _position(scheduler) != progress.position:
                    continue
                if isinstance(scheduler, ReduceLROnPlateau):
                    progress.position = None  # which it never matches, so this is said once
                    rank_zero_warn(
                        "ReduceLROnPlateau has not been stepped, and Lightning does not pass its "
                        "monitor on. In on_train_epoch_end, call self.lr_schedulers().step("
                        'self.trainer.callback_metrics["val/return"]).'
                    )
                else:
                    self._module.lr_scheduler_step(scheduler, None)
                    progress.position = _position(scheduler)

    def state_dict(self) -> list[dict[str, Any]]:
        return [asdict(progress) for progress in self._progress]


def _position(scheduler: Any) -> Any:
    rates = [float(group["lr"]) for group in scheduler.optimizer.param_groups]
    return getattr(scheduler, "last_epoch", rates)
