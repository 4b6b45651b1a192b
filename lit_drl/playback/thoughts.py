"""An agent's Q-values, return distributions or policy, drawn beside the game."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lit_drl.acting.agent import encode_step
from lit_drl.algorithms import IQL
from lit_drl.playback.episode import Step
from lit_drl.spaces.nesting import leaves
from lit_drl.spaces.paths import dotted

WIDTH, MARGIN, LABEL_WIDTH, MIN_HEIGHT = 340, 12, 84, 240
CHOSEN, OTHER, TEXT = "#f58518", "#4c78a8", "#222222"
HISTOGRAM_BINS, MAX_ROW_HEIGHT = 40, 80


def has_values(model: Any) -> bool:
    if hasattr(model, "value"):
        return getattr(getattr(model, "network", None), "value_head", True) is not None
    return hasattr(model, "q_values") or hasattr(model, "q_value")


def predicted_value(model: Any, step: Step) -> float | None:
    if hasattr(model, "q_values"):
        return float(model.q_values(step.observation)[_chosen(model, step)])
    if hasattr(model, "q_value"):
        return float(model.q_value(step.observation, step.action))
    if isinstance(model, IQL):
        return float(model.value(step.observation, step.action_mask))
    if step.memory is None:
        return float(model.value(step.observation)) if has_values(model) else None
    with model.evaluating():
        return float(model.in_reward_units(model.policy_and_value(_as_batch(model, step))[1][0]))


class PolicyPanel:
    """A row for each action: its Q-value, its return distribution, or its probability."""

    def __init__(self, model: Any, action_names: list[str] | None) -> None:
        self.model, self.action_names = model, action_names
        self.font = ImageFont.load_default(13)
        self.low, self.high = np.inf, -np.inf  # the axis only widens, so that bars do not jitter

    def beside(self, step: Step) -> np.ndarray:
        height, width = step.frame.shape[:2]
        canvas = Image.new("RGB", (width + WIDTH, max(height, MIN_HEIGHT)), "white")
        canvas.paste(Image.fromarray(step.frame))
        draw, left = ImageDraw.Draw(canvas), width + MARGIN
        title, rows = self._contents(step)
        value = predicted_value(self.model, step)
        heading = title if value is None else f"{title}. Value: {value:.2f}"
        draw.text((left, MARGIN), heading, TEXT, self.font)
        start, end = left + LABEL_WIDTH, canvas.width - MARGIN
        row_height = min(MAX_ROW_HEIGHT, (canvas.height - 5 * MARGIN) / len(rows))
        bottom = 3 * MARGIN + row_height * len(rows)
        for index, (label, is_chosen, content) in enumerate(rows):
            top, colour = 3 * MARGIN + index * row_height, CHOSEN if is_chosen else OTHER
            draw.text((left, top + row_height / 2), label, TEXT, self.font, anchor="lm")
            if isinstance(content, float):
                bar_end = start + (end - start) * self._fraction(content)
                draw.rectangle(
                    (start, top + 0.25 * row_height, bar_end, top + 0.75 * row_height), colour
                )
                continue
            bin_width, base = (end - start) / len(content), top + 0.9 * row_height
            for column, mass in enumerate(content / content.max()):
                x = start + column * bin_width
                draw.rectangle((x, base - 0.8 * row_height * mass, x + bin_width, base), colour)
        draw.text((start, bottom + 4), f"{self.low:.3g}", TEXT, self.font)
        draw.text((end, bottom + 4), f"{self.high:.3g}", TEXT, self.font, anchor="ra")
        return np.asarray(canvas)

    def _contents(self, step: Step) -> tuple[str, list[tuple[str, bool, Any]]]:
        model, layout = self.model, self.model.spaces.action
        if hasattr(model, "return_distribution"):
            values, masses = (
                x.numpy(force=True) for x in model.return_distribution(step.observation)
            )
            self._widen(values)
            bins = values.shape[1] if hasattr(model, "support") else HISTOGRAM_BINS
            span = (self.low, self.high)
            contents = [
                np.histogram(v, bins, span, weights=m)[0]
                for v, m in zip(values, masses, strict=True)
            ]
            return "Return distributions", self._by_action(step, contents)
        if hasattr(model, "q_values"):
            q_values = model.q_values(step.observation).tolist()
            self._widen(np.array(q_values))
            return "Q-values", self._by_action(step, q_values)
        if layout.kind == "discrete":
            self.low, self.high = 0.0, 1.0
            return "Policy", self._by_action(step, _probabilities(model, step)[0])
        self.low, self.high = -1.0 if layout.box_dims else 0.0, 1.0
        title = {"continuous": "Scaled action", "mixed": "Policy, scaled action"}
        return title.get(layout.kind, "Policy"), list(_by_dimension(model, step))

    def _by_action(self, step: Step, contents: list[Any]) -> list[tuple[str, bool, Any]]:
        first, chosen = int(self.model.spaces.action.low[0]), _chosen(self.model, step)
        names = self.action_names or [f"Action {first + i}" for i in range(len(contents))]
        return [(names[i], i == chosen, content) for i, content in enumerate(contents)]

    def _widen(self, values: np.ndarray) -> None:
        self.low = min(self.low, float(values.min()))
        self.high = max(self.high, float(values.max()), self.low + 1e-3)

    def _fraction(self, value: float) -> float:
        return min(1.0, max(0.0, (value - self.low) / (self.high - self.low)))


def _by_dimension(model: Any, step: Step) -> Iterator[tuple[str, bool, float]]:
    """A row for each choice's probability, and one for each Box dimension's value in [-1, 1]."""
    layout, actions = model.spaces.action, leaves(step.action)
    probabilities = iter(_probabilities(model, step) if layout.sizes else ())
    for path, part in layout.by_path.items():
        for axis, value in enumerate(np.ravel(part.checked(actions[path])).tolist()):
            name = dotted(path if len(part.low) == 1 else (*path, axis)) if path else f"Axis {axis}"
            if part.kind == "continuous":
                yield name, True, value
            else:
                yield from (
                    (f"{name}: {i}", i == value, x) for i, x in enumerate(next(probabilities))
                )


def _probabilities(model: Any, step: Step) -> list[list[float]]:
    """Of the choices in each discrete dimension."""
    batch, sizes = _as_batch(model, step), list(model.spaces.action.sizes)
    with model.evaluating():
        if hasattr(model, "network"):
            policy = model.network.policy_of(batch)
        else:
            policy = model.actor(batch["observation"], batch["action_mask"])
    return [x.softmax(-1).tolist() for x in policy.parameters[0, : sum(sizes)].split(sizes)]


def _as_batch(model: Any, step: Step) -> dict[str, Any]:
    observation, mask, _ = encode_step(model, step.observation, step.action_mask)
    return {"observation": observation, "action_mask": mask, "memory": step.memory}


def _chosen(model: Any, step: Step) -> int:
    return int(step.action - model.spaces.action.low[0])
