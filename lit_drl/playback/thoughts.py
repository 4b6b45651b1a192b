"""What an agent thinks, drawn beside the game."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from lit_drl.playback.episode import Moment

WIDTH, MARGIN, LABEL_WIDTH, SMALLEST_HEIGHT = 340, 12, 84, 240
CHOSEN, OTHER, INK = "#f58518", "#4c78a8", "#222222"
HISTOGRAM_BINS, TALLEST_ROW = 40, 80


def predicted_value(model: Any, moment: Moment) -> float | None:
    if hasattr(model, "q_values"):
        return float(model.q_values(moment.observation)[_chosen(model, moment)])
    if hasattr(model, "q_value"):
        return float(model.q_value(moment.observation, moment.action))
    if moment.memory is None:
        return None if model.network.value_head is None else float(model.value(moment.observation))
    with model.evaluating():
        return float(model.in_reward_units(model.policy_and_value(_as_batch(model, moment))[1][0]))


class ThoughtPanel:
    """A row for each action: its Q-value, its return distribution, or its probability."""

    def __init__(self, model: Any, action_names: list[str] | None) -> None:
        self.model, self.action_names = model, action_names
        self.font = ImageFont.load_default(13)
        self.low, self.high = np.inf, -np.inf  # the axis only widens, so that bars do not jitter

    def beside(self, moment: Moment) -> np.ndarray:
        height, width = moment.picture.shape[:2]
        canvas = Image.new("RGB", (width + WIDTH, max(height, SMALLEST_HEIGHT)), "white")
        canvas.paste(Image.fromarray(moment.picture))
        draw, left = ImageDraw.Draw(canvas), width + MARGIN
        title, rows = self._contents(moment)
        value = predicted_value(self.model, moment)
        heading = title if value is None else f"{title}. Value: {value:.2f}"
        draw.text((left, MARGIN), heading, INK, self.font)
        start, end = left + LABEL_WIDTH, canvas.width - MARGIN
        pitch = min(TALLEST_ROW, (canvas.height - 5 * MARGIN) / len(rows))
        bottom = 3 * MARGIN + pitch * len(rows)
        for index, (label, is_chosen, content) in enumerate(rows):
            top, colour = 3 * MARGIN + index * pitch, CHOSEN if is_chosen else OTHER
            draw.text((left, top + pitch / 2), label, INK, self.font, anchor="lm")
            if isinstance(content, float):
                reach = start + (end - start) * self._fraction(content)
                draw.rectangle((start, top + 0.25 * pitch, reach, top + 0.75 * pitch), colour)
                continue
            step, base = (end - start) / len(content), top + 0.9 * pitch
            for column, mass in enumerate(content / content.max()):
                x = start + column * step
                draw.rectangle((x, base - 0.8 * pitch * mass, x + step, base), colour)
        draw.text((start, bottom + 4), f"{self.low:.3g}", INK, self.font)
        draw.text((end, bottom + 4), f"{self.high:.3g}", INK, self.font, anchor="ra")
        return np.asarray(canvas)

    def _contents(self, moment: Moment) -> tuple[str, list[tuple[str, bool, Any]]]:
        model, layout = self.model, self.model.spaces.action
        if hasattr(model, "return_distribution"):
            values, masses = (
                x.numpy(force=True) for x in model.return_distribution(moment.observation)
            )
            self._widen(values)
            bins = values.shape[1] if hasattr(model, "support") else HISTOGRAM_BINS
            span = (self.low, self.high)
            contents = [
                np.histogram(v, bins, span, weights=m)[0]
                for v, m in zip(values, masses, strict=True)
            ]
            return "Return distributions", self._by_action(moment, contents)
        if hasattr(model, "q_values"):
            q_values = model.q_values(moment.observation).tolist()
            self._widen(np.array(q_values))
            return "Q-values", self._by_action(moment, q_values)
        if layout.kind == "continuous":
            self.low, self.high = -1.0, 1.0
            scaled = layout.encode(moment.action)[0].tolist()
            return "Scaled action", [(f"Axis {i}", True, value) for i, value in enumerate(scaled)]
        with model.evaluating():
            policy = model.policy_of(_as_batch(model, moment))
        self.low, self.high = 0.0, 1.0
        if layout.kind == "discrete":
            return "Policy", self._by_action(moment, policy.log_probs[0].exp().tolist())
        return "Policy", [
            (f"Axis {axis}: {index}", index == int(choice.mode()), probability)
            for axis, choice in enumerate(policy.choices)
            for index, probability in enumerate(choice.log_probs[0].exp().tolist())
        ]

    def _by_action(self, moment: Moment, contents: list[Any]) -> list[tuple[str, bool, Any]]:
        first, chosen = int(self.model.spaces.action.low[0]), _chosen(self.model, moment)
        names = self.action_names or [f"Action {first + i}" for i in range(len(contents))]
        return [(names[i], i == chosen, content) for i, content in enumerate(contents)]

    def _widen(self, values: np.ndarray) -> None:
        self.low = min(self.low, float(values.min()))
        self.high = max(self.high, float(values.max()), self.low + 1e-3)

    def _fraction(self, value: float) -> float:
        return min(1.0, max(0.0, (value - self.low) / (self.high - self.low)))


def _as_batch(model: Any, moment: Moment) -> dict[str, Any]:
    observation, mask, _ = model.encode_step(moment.observation, moment.action_mask)
    return {"observation": observation, "action_mask": mask, "memory": moment.memory}


def _chosen(model: Any, moment: Moment) -> int:
    return int(moment.action - model.spaces.action.low[0])
