"""The scales of an env's features and rewards in random play, and what training does about them."""

from collections.abc import Iterator

import numpy as np

from lit_drl.spaces.observations import ObservationLayout
from lit_drl.spaces.parts import Part, has_channels_last
from lit_drl.spaces.sets import SetPart

MOST_FEATURES = 24  # of one part, each on a line


def feature_scales(layout: ObservationLayout, batches: list[np.ndarray]) -> Iterator[list[str]]:
    """For each part that has units: a title, and a line for each feature or channel."""
    if not batches:
        return
    arrays = layout.decode(np.concatenate(batches))
    for part in layout.parts:
        if part.has_units:
            values = arrays[part.path]
            if isinstance(part, SetPart) and part.kind != "count":
                values = values[np.arange(part.max_size) < arrays[part.count_path][:, None]]
            each = "channel" if part.kind == "image" else "feature"
            title = f"{part.name or 'observation'}: deep algorithms standardise each {each}"
            yield [
                title,
                *(_lines(_columns(part, values.astype(float))) if len(values) else ["  no item"]),
            ]


def reward_scale(batches: list[np.ndarray], is_normalized: bool) -> str:
    rewards = np.concatenate(batches).astype(float)
    if not rewards.any():
        return "0 in every step of random play. Their scale is taken from the first that is not"
    treatment = (
        "Deep algorithms divide them by their running scale, and give values in these units"
        if is_normalized
        else "They are clipped already, and are used as they are"
    )
    size = np.sqrt(np.square(rewards).mean())
    return f"{rewards.min():.4g} to {rewards.max():.4g}, root mean square {size:.4g}. {treatment}"


def _columns(part: Part, values: np.ndarray) -> np.ndarray:
    if part.kind != "image":
        return values.reshape(len(values), -1)
    if not has_channels_last(part.shape):
        values = np.moveaxis(values, 1, -1)
    return values.reshape(-1, values.shape[-1])


def _lines(columns: np.ndarray) -> list[str]:
    lines = [f"  [{index}] {_scale(x)}" for index, x in enumerate(columns.T[:MOST_FEATURES])]
    if (rest := columns[:, MOST_FEATURES:]).size:
        low, high = rest.std(0).min(), rest.std(0).max()
        lines.append(
            f"  and {rest.shape[1]:,} more, with standard deviations of {low:.3g} to {high:.3g}"
        )
    return lines


def _scale(values: np.ndarray) -> str:
    if values.min() == values.max():
        return f"always {values[0]:.6g}: the network gets 0 until it varies in training"
    span = f"{values.min():.6g} to {values.max():.6g}"
    return f"{span}, mean {values.mean():.6g}, standard deviation {values.std():.3g}"
