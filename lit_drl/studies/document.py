"""One document, written as self-contained HTML and as Markdown. All text is escaped."""

import base64
import html
import re
import warnings
from pathlib import Path

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
div { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .45rem; border-bottom: 1px solid #ddd; text-align: right; }
th:first-child, td:first-child, .prose td, .prose th { text-align: left; }
img { max-width: 100%; }
"""


class Document:
    def __init__(self, title: str, folder: Path) -> None:
        self.folder, self._figures = folder, 0
        folder.mkdir(exist_ok=True)
        for stale in folder.glob("figure-*.png"):
            stale.unlink()
        self._html = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            f"<title>{html.escape(title)}</title><style>{_STYLE}</style>",
        ]
        self._markdown: list[str] = []
        self.heading(title, 1)

    def heading(self, text: str, level: int) -> None:
        self._html.append(f"<h{level}>{html.escape(text)}</h{level}>")
        self._markdown.append(f"{'#' * level} {_plain(text)}")

    def paragraph(self, text: str) -> None:
        self._html.append(f"<p>{html.escape(text)}</p>")
        self._markdown.append(_plain(text))

    def table(self, header: list[str], rows: list[list[str]], *, prose: bool = False) -> None:
        def html_row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        body = html_row(header, "th") + "".join(html_row(row, "td") for row in rows)
        self._html.append(f'<div class="{"prose" * prose}"><table>{body}</table></div>')
        lines = [f"| {' | '.join(map(_plain, row))} |" for row in (header, *rows)]
        lines.insert(1, "|---" * len(header) + "|")
        self._markdown.append("\n".join(lines))

    def figure(self, figure: Figure, caption: str) -> None:
        self._figures += 1
        path = self.folder / f"figure-{self._figures}.png"
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure.savefig(path, dpi=100)
        data = base64.b64encode(path.read_bytes()).decode()
        self._html.append(f'<img alt="{html.escape(caption)}" src="data:image/png;base64,{data}">')
        self._markdown.append(f"![{_plain(caption)}]({path.name})")

    def save(self) -> None:
        (self.folder / "report.html").write_text("\n".join(self._html) + "\n", encoding="utf-8")
        (self.folder / "report.md").write_text("\n\n".join(self._markdown) + "\n", encoding="utf-8")


def _plain(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|#$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))
