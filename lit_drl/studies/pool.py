"""Worker processes, each replaced if it dies."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Protocol


class Worker(Protocol):
    def run(self, job: dict[str, Any], on_progress: Callable[[int], None]) -> dict[str, Any]:
        """Fit one config. The answer has an "error", or else what `worker.run_job` gives."""

    def stop(self) -> None:
        """Ask the run in progress to save and end. It may be called from another thread."""

    def kill(self) -> None:
        """End it at once, without saving."""


class LocalWorker:
    """A subprocess, not a fork: it is safe with threads, and needs no `__main__` guard."""

    def __init__(self, log: Path) -> None:
        self.log = log
        self._process: subprocess.Popen[str] | None = None
        self._answers: IO[str]

    def run(self, job: dict[str, Any], on_progress: Callable[[int], None]) -> dict[str, Any]:
        if self._process is None or self._process.poll() is not None:
            self.close()
            self._start()
        assert self._process is not None
        print(json.dumps(job), file=self._process.stdin, flush=True)
        for line in self._answers:
            message = json.loads(line)
            if "timesteps" not in message:
                return message
            on_progress(message["timesteps"])
        return {
            "error": f"Its process ended with code {self._process.wait()}. See {self.log.name}."
        }

    def stop(self) -> None:
        if self._process is not None:
            self._process.terminate()

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()

    def close(self) -> None:
        if self._process is not None:
            self._process.communicate()
            self._answers.close()
            self._process = None

    def _start(self) -> None:
        read, write = os.pipe()
        with self.log.open("a") as log:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "lit_drl.studies.worker",
                    str(write),
                    str(os.getpid()),
                ],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                pass_fds=[write],
                text=True,
                start_new_session=True,  # a Ctrl-C reaches it through `stop`, and only once
            )
        os.close(write)
        self._answers = os.fdopen(read)
