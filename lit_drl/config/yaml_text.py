"""Reading YAML in any common encoding, refusing repeated keys and oversized files."""

import codecs
import json
import re
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from lit_drl.errors import ConfigError

MAX_BYTES = 256 * 1024
MAX_DEPTH = 32
MAX_VALUES = 10_000  # with each alias counted in full

_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SCIENTIFIC = re.compile(r"^[-+]?(\d[\d_]*\.?\d*|\.\d+)[eE][-+]?\d{1,3}$")


class _Loader(yaml.SafeLoader):
    def flatten_mapping(self, node: yaml.MappingNode) -> None:
        if not hasattr(node, "is_checked"):  # a merge rewrites the node, and may then repeat keys
            _refuse_repeated_keys(node)
        super().flatten_mapping(node)


def _refuse_repeated_keys(node: Any) -> None:
    node.is_checked, seen = True, set()
    for key, _ in node.value:
        if isinstance(key, yaml.ScalarNode):
            if key.value in seen:
                problem = f"the key {key.value!r} is repeated; keep one"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
            seen.add(key.value)


def _number(loader: _Loader, node: Any) -> float | int:
    """1e6 is a whole number, so that it can be a count."""
    text = node.value.replace("_", "")
    if not _SCIENTIFIC.match(text):
        return loader.construct_yaml_float(node)
    value = Decimal(text)
    return int(value) if value == int(value) and abs(value) < 2**63 else float(value)


# YAML 1.1 reads 1e-4 as text, because it has no dot.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", _SCIENTIFIC, list("-+.0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:float", _number)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def read_yaml(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"Cannot read {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise ConfigError(f"{path} is larger than a config may be, {MAX_BYTES // 1024} KiB.")
    try:
        return parse_yaml(raw.decode(_encoding(raw)), str(path))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{path}, line {line}: the text is not UTF-8. Save it as UTF-8."
        ) from None


def parse_yaml(text: str, origin: str) -> Any:
    with suppress(ValueError, RecursionError):
        if "\t" in text and json.loads(text):  # JSON allows tabs as whitespace; YAML does not
            text = text.replace("\t", " ")
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise ConfigError(f"{origin}{line}: {error.problem}.") from None
    except ConfigError:
        raise
    except (yaml.YAMLError, ValueError) as error:
        raise ConfigError(f"{origin} is not YAML: {str(error).splitlines()[0]}.") from None


def parse_count(value: Any) -> Any:
    """50k, 1.5M or 1,000,000 as a number. Any other value stays as it is."""
    match = re.fullmatch(r"(\d+\.?\d*)([kKmM])|\d{1,3}(,\d{3})+", str(value))
    if not (match and isinstance(value, str)):
        return value
    if match[2] is None:
        return int(value.replace(",", ""))
    number = Decimal(match[1]) * (1000 if match[2] in "kK" else 1_000_000)
    return int(number) if number == int(number) else float(number)


def _encoding(raw: bytes) -> str:
    for mark, encoding in _ENCODINGS:
        if raw.startswith(mark):
            return encoding
    if b"\0" in raw[:2]:  # UTF-16 with no byte order mark: a config starts with an ASCII character
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def _check_size(text: str, origin: str) -> None:
    """Counts the parser's events, so that nothing too large is ever built."""
    anchors: dict[str | None, tuple[int, int]] = {}  # each one's values and depth
    open_collections: list[list[Any]] = []  # anchor, values before it, deepest level within
    values = 0
    for event in yaml.parse(text, _Loader):
        level = len(open_collections)
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = (MAX_VALUES + 1, 0)  # an alias within itself never ends
            open_collections.append([event.anchor, values, 0])
            values, level = values + 1, level + 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, level = open_collections.pop()
            anchors[anchor] = (values - before, level - len(open_collections))
        elif isinstance(event, yaml.AliasEvent):
            size, depth = anchors.get(event.anchor, (1, 0))
            values, level = values + size, level + depth
        elif isinstance(event, yaml.ScalarEvent):
            values += 1
        if open_collections:
            open_collections[-1][2] = max(open_collections[-1][2], level)
        if values > MAX_VALUES or level > MAX_DEPTH:
            raise ConfigError(
                f"{origin} is too large: a config may hold {MAX_VALUES:,} values, nested "
                f"{MAX_DEPTH} deep, with its aliases written out."
            )
