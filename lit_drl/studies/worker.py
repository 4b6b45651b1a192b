"""A process that fits one config after another, so that it imports torch only once.

It reads a JSON job from each line of its input. Its arguments are the file descriptor to answer
on, and the id of its parent process.
"""

import gc
import json
import os
import sys
import time
import traceback
from collections.abc import Callable
from typing import Any

import lightning as L

from lit_drl.checkpoints.files import LAST, as_path
from lit_drl.envs.processes import exit_with_parent
from lit_drl.errors import LitDRLError
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.lightning_cli import CLI, quieten_lightning
from lit_drl.runs.process import TuneProcess
from lit_drl.studies.stages import Stage
from lit_drl.training.trainer.threads import count_among

PROGRESS_INTERVAL = 1.0


class Progress(L.Callback):
    def __init__(self, send: Callable[[int], Any]) -> None:
        self.send, self._sent_at = send, 0.0

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *args: Any) -> None:
        if time.monotonic() - self._sent_at > PROGRESS_INTERVAL:
            self._sent_at = time.monotonic()
            self.send(pl_module.timesteps)


def run_job(job: dict[str, Any], on_progress: Callable[[int], Any]) -> dict[str, Any]:
    """Returns an "error", or the "validations" of a job that stops at a `share` of its budget."""
    try:
        return _fit(job, on_progress)
    except Exception as error:
        traceback.print_exc()
        is_ours = isinstance(error, LitDRLError)
        return {"error": str(error) if is_ours else f"{type(error).__name__}: {error}"}
    finally:
        gc.collect()  # frees the run's replay buffer


def _fit(job: dict[str, Any], on_progress: Callable[[int], Any]) -> dict[str, Any]:
    config, folder = job["config"], as_path(job["config"]["run"]["folder"])
    stage = None if job["share"] is None else Stage(folder, job["share"])
    if stage is None or not stage.is_over:
        flags = ["--ckpt_path", str(folder / LAST)] if (folder / LAST).exists() else []
        invocation = Invocation.of("fit", config, flags)
        invocation.run_id = job["run_id"]
        cli = CLI("fit", invocation, quiet=True)
        callbacks = cli.trainer.callbacks  # type: ignore[attr-defined]
        tuning = next(callback for callback in callbacks if isinstance(callback, TuneProcess))
        tuning.threads = tuning.threads or count_among(cli.model, job["jobs"])
        callbacks += filter(None, [Progress(on_progress), stage])
        cli.run()
        if stage is not None:
            stage.end()
    return {} if stage is None else {"validations": stage.validations()}


def main() -> None:
    answers = os.fdopen(int(sys.argv[1]), "w", buffering=1)

    def send(message: dict[str, Any]) -> None:
        print(json.dumps(message), file=answers)

    exit_with_parent(int(sys.argv[2]))
    quieten_lightning()
    gc.freeze()
    for line in sys.stdin:
        send(run_job(json.loads(line), lambda timesteps: send({"timesteps": timesteps})))


if __name__ == "__main__":
    main()
