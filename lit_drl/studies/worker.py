"""A process that fits one config after another, so that it pays for its imports once.

It reads a JSON job from each line of its input, and answers on the descriptor in its argument.
"""

import gc
import json
import os
import sys
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning as L

from lit_drl.errors import LitDRLError
from lit_drl.runs.command_line import Invocation
from lit_drl.runs.lightning_cli import CLI, quieten_lightning
from lit_drl.runs.process import TuneProcess, best_thread_count
from lit_drl.tracking.run_folder import LAST

PROGRESS_INTERVAL = 1.0


class Progress(L.Callback):
    def __init__(self, send: Callable[..., None]) -> None:
        self.send, self._sent_at = send, 0.0

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *args: Any) -> None:
        if time.monotonic() - self._sent_at > PROGRESS_INTERVAL:
            self._sent_at = time.monotonic()
            self.send(timesteps=pl_module.timesteps)


def run_job(job: dict[str, Any], send: Callable[..., None]) -> None:
    config, last = job["config"], Path(job["config"]["run"]["folder"], LAST)
    invocation = Invocation.of("fit", config, ["--ckpt_path", str(last)] if last.exists() else [])
    invocation.run_id = job["run_id"]
    cli = CLI("fit", invocation, quiet=True)
    callbacks = cli.trainer.callbacks  # type: ignore[attr-defined]
    tuning = next(callback for callback in callbacks if isinstance(callback, TuneProcess))
    tuning.threads = tuning.threads or best_thread_count(cli.model, job["jobs"])
    callbacks.append(Progress(send))
    cli.run()


def main() -> None:
    answers = os.fdopen(int(sys.argv[1]), "w", buffering=1)

    def send(**message: Any) -> None:
        print(json.dumps(message), file=answers)

    quieten_lightning()
    gc.freeze()
    for line in sys.stdin:
        try:
            run_job(json.loads(line), send)
        except Exception as error:
            traceback.print_exc()
            known = isinstance(error, LitDRLError)
            send(error=str(error) if known else f"{type(error).__name__}: {error}")
        else:
            send(error=None)
        gc.collect()  # the last run's replay


if __name__ == "__main__":
    main()
