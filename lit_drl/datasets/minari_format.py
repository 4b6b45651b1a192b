"""Reading and writing Minari's datasets, through Minari.

We add to its layout, in ways that it passes over:

- `infos["action_mask"]`, a flat mask for each observation.
- `infos["observation_is_missing"]`, true for an unknown final observation. Minari needs one, so
  the observation before it is repeated.
- The key "lit_drl" of metadata.json, with the version of these additions.
- Minari has no Sequence, so it gets a Dict of the padded `items` and their `count`. Our key then
  has the real observation space.
"""

import json
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from lit_drl.datasets.episodes import Episode, StepsBuilder
from lit_drl.datasets.messages import KeyPath, subscripts, warn
from lit_drl.datasets.plain_spaces import as_space, to_plain
from lit_drl.datasets.steps import Steps
from lit_drl.datasets.validation import Values, can_reshape, joined_masks, must_hold_its_values
from lit_drl.errors import ConfigError, LitDRLError, did_you_mean, refuse_newer_format
from lit_drl.spaces.actions import ActionLayout
from lit_drl.spaces.description import MASK_KEY
from lit_drl.spaces.nesting import leaves, nested

FORMAT_VERSION = 1
OUR_KEY = "lit_drl"
MISSING_KEY = "observation_is_missing"
METADATA = "metadata.json"


def minari_root() -> Path:
    """Minari's own function for this also creates the folder."""
    return Path(os.environ.get("MINARI_DATASETS_PATH") or Path.home() / ".minari" / "datasets")


def find_data_folder(folder_or_id: str | os.PathLike[str]) -> Path | None:
    path = Path(folder_or_id).expanduser()
    candidates = (path / "data", path, minari_root() / path / "data")
    return next((each.resolve() for each in candidates if os.path.isfile(each / METADATA)), None)


def require_data_folder(folder_or_id: str | os.PathLike[str]) -> Path:
    if folder := find_data_folder(folder_or_id):
        return folder
    if os.path.isdir(folder_or_id):
        raise ConfigError(f"{folder_or_id} is not a Minari dataset: it has no data/{METADATA}.")
    root = minari_root()
    known = [
        path.parents[1].relative_to(root).as_posix() for path in root.rglob(f"data/{METADATA}")
    ]
    hint = did_you_mean(str(folder_or_id), known)
    raise ConfigError(
        f"There is no dataset {str(folder_or_id)!r}, as a folder or among Minari's in {root}."
        + (hint or " To fetch one of Minari's, run: minari download ID")
    )


def read(source: Any, name: str) -> Steps:
    """From a data folder, or from a `MinariDataset`, which may be some of a folder's episodes."""
    try:
        return (
            _read_folder(source, name) if isinstance(source, Path) else _read_opened(source, name)
        )
    except LitDRLError:
        raise
    except (
        AssertionError,
        IndexError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise ConfigError(
            f"Minari cannot read {name}, which may be damaged: {type(error).__name__}: {error}"
        ) from None


def _read_folder(folder: Path, name: str) -> Steps:
    from minari import MinariDataset

    metadata = json.loads((folder / METADATA).read_text())
    if not {"observation_space", "action_space"} <= metadata.keys():
        raise ConfigError(
            f"{name} does not hold its spaces, so Minari would run the env's code that it names. "
            "If you trust that, pass minari.MinariDataset(path) to OfflineDataset.from_minari."
        )
    refuse_newer_format(name, metadata.get(OUR_KEY, {}).get("version", 1), FORMAT_VERSION)
    return _read_opened(MinariDataset(folder), name)


def _read_opened(dataset: Any, name: str) -> Steps:
    from minari.dataset.minari_storage import is_image_space

    metadata = dataset.storage.read_raw_metadata(dataset.storage.data_path)
    ours = metadata.get(OUR_KEY, {})
    refuse_newer_format(name, ours.get("version", 1), FORMAT_VERSION)
    space, action_space = dataset.observation_space, dataset.action_space
    if "observation_space" in metadata:  # Minari sorts a Dict's keys, which the env may not
        space = as_space("observation_space", json.loads(metadata["observation_space"]))
    if isinstance(action_space, spaces.Dict | spaces.Tuple) and "action_space" in metadata:
        action_space = as_space("action_space", json.loads(metadata["action_space"]))
    with_sets = as_space("observation_space", ours.get("observation_space"))
    real_space = space if with_sets is None else with_sets
    builder = StepsBuilder(real_space, action_space, ours.get("slots"))
    if dataset.storage.jpeg_encoding and any(map(is_image_space, leaves(space).values())):
        warn(f"{name} holds its images as JPEG, so they differ a little from what the env shows.")
    has_masks = set()
    for stored in dataset.iterate_episodes():
        if len(stored):
            episode = _episode(stored, space, action_space, f"{name}: episode {stored.id}")
            has_masks.add(episode.masks is not None)
            if len(has_masks) > 1:
                raise ConfigError(
                    f"{name}: Only some episodes have an {MASK_KEY}. See episode {stored.id}."
                )
            builder.add(episode)
    steps = builder.finish()
    return replace(
        steps,
        rewards=steps.rewards if ours.get("has_rewards", True) else None,
        inferred=frozenset(ours.get("inferred_spaces", ())),
        mask_source=ours.get("mask_source", "info"),
    )


def _episode(stored: Any, space: Any, action_space: Any, where: str) -> Episode:
    length, infos = len(stored), stored.infos or {}
    observations = _parts(stored.observations, length + 1, space, f"{where}, observations")
    actions = _parts(stored.actions, length, action_space, f"{where}, actions")
    terminations, truncations = np.ravel(stored.terminations), np.ravel(stored.truncations)
    for what, flags in (("terminations", terminations), ("truncations", truncations)):
        if len(early := np.flatnonzero(flags[:-1])):
            raise ConfigError(
                f"{where}, {what}: step {early[0]} ends the episode, but it has {length} steps."
            )
    masks = None
    if MASK_KEY in infos and (layout := ActionLayout.of(action_space)).sizes:
        given = leaves(infos[MASK_KEY]).items()
        masks = joined_masks({_keys(at): np.asarray(x) != 0 for at, x in given}, layout, where)
        if len(masks) != length + 1:
            raise ConfigError(
                f"{where} has {len(masks)} action masks for {length + 1} observations. Store one "
                "for each, from the reset on."
            )
    is_missing = bool(np.ravel(infos.get(MISSING_KEY, False))[-1])
    rewards = np.reshape(stored.rewards, length)
    return Episode(observations, actions, rewards, masks, bool(terminations[-1]), not is_missing)


def _keys(path: KeyPath) -> KeyPath:
    """In infos, Minari gives a tuple as a dict with the keys "_index_0" and so on."""
    found = [(key, re.fullmatch(r"_index_(\d+)", str(key))) for key in path]
    return tuple(int(index[1]) if index else key for key, index in found)


def _parts(stored: Any, count: int, space: Any, where: str) -> dict[KeyPath, np.ndarray]:
    given = leaves(stored)
    return {
        path: _rows(given[path], count, inner, where + subscripts(path))
        for path, inner in leaves(space).items()
    }


def _rows(stored: Any, count: int, space: Any, where: str) -> np.ndarray:
    """Checked here, since a cast to the space's dtype would hide what is wrong."""
    array = np.asarray(stored)
    if len(array) != count or not can_reshape(array.shape[1:], space.shape):
        raise ConfigError(f"{where} has the shape {array.shape}, not {(count, *space.shape)}.")
    if array.dtype != space.dtype and must_hold_its_values(space):
        values = Values(array, "", (), lambda *at: f"{where}, step {at[2]}, column {at[3]}")
        if found := values.find_outside(space):
            raise ConfigError(f"{found}, which is not in the space {space}.")
    return array.reshape(count, *space.shape)


def require_unused(folder: Path) -> None:
    if os.path.lexists(folder / "data"):
        raise ConfigError(
            f"{folder / 'data'} exists already. Save to another folder, or delete it."
        )
    if folder.exists() and not folder.is_dir():
        raise ConfigError(f"{folder} is a file, and a dataset is saved as a folder.")


def write(steps: Steps, folder: Path) -> None:
    """`folder/data` appears whole or not at all."""
    import minari
    from minari.dataset.minari_storage import MinariStorage

    require_unused(folder)
    for path in (*steps.observations, *steps.action_parts):
        if any("/" in str(key) for key in path):
            raise ConfigError(f"Minari cannot store a key with a slash, as in {subscripts(path)}.")
    partial = folder / f".partial-{uuid.uuid4().hex[:8]}"
    ours = {
        "version": FORMAT_VERSION,
        "has_rewards": steps.rewards is not None,
        "inferred_spaces": sorted(steps.inferred),
        "mask_source": steps.mask_source,
    }
    if steps.slots is not None:
        ours |= {"observation_space": to_plain(steps.observation_space), "slots": steps.slots}
    try:
        partial.mkdir(parents=True)
        storage = MinariStorage.new(
            partial, steps.padded_space, steps.action_space, jpeg_encoding=False
        )
        storage.update_episodes(_buffers(steps))
        storage.update_metadata(
            {"dataset_id": _id_of(folder), "minari_version": minari.__version__, OUR_KEY: ours}
        )
        partial.rename(folder / "data")
    except OSError as error:
        raise ConfigError(f"Cannot save to {folder}: {error.strerror or error}.") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _id_of(folder: Path) -> str:
    """Minari wants the path below its root, of plain characters, and with a version."""
    root = minari_root().resolve()
    name = folder.relative_to(root).as_posix() if root in folder.parents else folder.name
    name = re.sub(r"[^-\w/]", "_", name)
    return name if re.search(r".-v\d+$", name) else f"{name}-v0"


def _buffers(steps: Steps) -> Iterator[Any]:
    from minari.data_collector import EpisodeBuffer

    declared, of_actions = leaves(steps.padded_space), leaves(steps.action_space)
    lacks_finals = not steps.has_final_observation.all()
    for episode, start in enumerate(steps.episode_starts[:-1]):
        own = slice(start, steps.episode_starts[episode + 1])
        is_last = np.arange(own.start, own.stop) == own.stop - 1
        observations = {
            path: _lossless(
                np.concatenate([array[own], steps.final_observations[path][episode, None]]),
                declared[path],
            )
            for path, array in steps.observations.items()
        }
        actions = {at: _lossless(x[own], of_actions[at]) for at, x in steps.action_parts.items()}
        infos = {}
        if steps.masks is not None and steps.final_masks is not None:
            masks = np.concatenate([steps.masks[own], steps.final_masks[episode, None]])
            infos[MASK_KEY] = masks.astype(np.int8)  # as Gymnasium's `sample` takes them
        if lacks_finals:
            infos[MISSING_KEY] = np.append(False, is_last & ~steps.has_final_observation[episode])
        arrays: dict[str, Any] = {
            "observations": nested(observations),
            "actions": nested(actions),
            "rewards": np.zeros(len(is_last)) if steps.rewards is None else steps.rewards[own],
            "terminations": is_last & steps.terminated[episode],
            "truncations": is_last & ~steps.terminated[episode],
        }
        yield EpisodeBuffer(id=episode, infos=infos, **arrays)


def _lossless(array: np.ndarray, space: Any) -> np.ndarray:
    """In the space's dtype, unless a value outside a Box of integers would change."""
    with np.errstate(invalid="ignore"):
        cast = array.astype(space.dtype, copy=False)
    is_same = cast is array or np.array_equal(cast.astype(np.float32), array.astype(np.float32))
    return cast if is_same else array
