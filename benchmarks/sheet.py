"""A CSV file with a row for each run, which can be filled by several invocations."""

import argparse
import csv
import multiprocessing
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

from lit_drl.runs.lightning_cli import quieten_lightning

Row = dict[str, Any]


def add_options(parser: argparse.ArgumentParser, out: str, seeds: Iterable[int]) -> None:
    parser.add_argument("--seeds", type=int, nargs="+", default=list(seeds))
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path(out), help="its rows are not run again")


def read_rows(path: Path) -> list[Row]:
    return list(csv.DictReader(path.read_text().splitlines())) if path.exists() else []


def fill(path: Path, run: Callable[..., Row], wanted: list[Row], jobs: int) -> list[Row]:
    """Call `run` with each entry of `wanted`. A row is those arguments, then the result."""
    quieten_lightning()
    path.parent.mkdir(parents=True, exist_ok=True)
    done, commit = read_rows(path), _commit()
    missing = [job for job in wanted if not any(_is_of(row, job) for row in done)]
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        futures = {pool.submit(run, **job): job for job in missing}
        for future in as_completed(futures):
            row = futures[future] | future.result() | {"commit": commit}
            with path.open("a", newline="") as file:
                writer = csv.DictWriter(file, row.keys(), lineterminator="\n")
                if not file.tell():
                    writer.writeheader()
                writer.writerow(row)
    return read_rows(path)


def markdown(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _is_of(row: Row, job: Row) -> bool:
    return all(row[name] == str(value) for name, value in job.items())


def _commit() -> str:
    command = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()
