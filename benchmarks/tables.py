"""Writes the manual's tables of results from the stored scores: python -m benchmarks.tables

It trains nothing. Each table replaces the one on its page that has the same header. It also draws
the plot of minutes to a score.
"""

import re
from pathlib import Path

from benchmarks import (
    atari,
    defaults,
    estimates,
    examples,
    from_data,
    games,
    learning,
    simulators,
    study_tables,
    xqc,
)
from benchmarks.minutes import report as minutes
from benchmarks.sheet import Row, read_rows
from lit_drl.config.scores import read_scores

DOCS = Path(__file__).parent.parent / "docs"


def tables_by_page() -> dict[str, list[str]]:
    def stored(name: str) -> list[Row]:
        return read_rows(DOCS / f"{name}.csv")

    scores = read_scores()
    runs = [row for each in scores.values() for row in each.rows] + stored("variants")
    return {
        "results-defaults": [
            defaults.table(stored("defaults")),
            examples.table(stored("examples")),
        ],
        "results-minutes": [minutes.table(stored("minutes"))],
        "results-recipes": learning.tables(scores),
        "results-control": [
            xqc.table(stored("xqc")),
            study_tables.continuous_control(runs),
            study_tables.box2d_and_mujoco(runs),
        ],
        "results-atari": [atari.table(stored("atari"))],
        "results-memory": [study_tables.memory(runs)],
        "results-paper": [study_tables.pong(runs, stored("pong")), study_tables.paper_pong(runs)],
        "results-offline": [
            from_data.table(stored("from-data")),
            estimates.table(stored("estimates")),
        ],
        "batched-simulators": [simulators.table(stored("batched-simulators"))],
        "several-agents": [games.table(stored("several-agents"))],
    }


def with_table(text: str, table: str, page: str) -> str:
    header = table.partition("\n")[0]
    text, count = re.subn(rf"^{re.escape(header)}(\n\|.*)*$", lambda _: table, text, flags=re.M)
    if count != 1:
        raise SystemExit(f"{page} must have this header once, not {count} times:\n{header}")
    return text


def pages() -> dict[Path, str]:
    """Each page as it should be."""
    texts = {}
    for name, tables in tables_by_page().items():
        path = DOCS / f"{name}.md"
        texts[path] = path.read_text(encoding="utf-8")
        for table in tables:
            texts[path] = with_table(texts[path], table, path.name)
    return texts


def main() -> None:
    for path, text in pages().items():
        if text != path.read_text(encoding="utf-8"):
            path.write_text(text, encoding="utf-8")
            print(f"Updated {path.name}. Check that its text still agrees with its tables.")
    minutes.plot(read_rows(DOCS / "minutes.csv")).savefig(DOCS / "images" / "minutes.png", dpi=120)


if __name__ == "__main__":
    main()
