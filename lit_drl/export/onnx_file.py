"""The greedy policy as an ONNX graph: raw observations in, the env's actions out."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lit_drl.algorithms import Algorithm
from lit_drl.extras import import_extra


class GreedyPolicy(nn.Module):
    """Takes each part of the observation, then the action mask if the env has one."""

    def __init__(self, model: Algorithm) -> None:
        super().__init__()
        self.model, self.spaces = model, model.spaces
        actions = model.spaces.action
        self.bounds = torch.tensor([actions.low, actions.high])
        self.centre, self.radius = (torch.tensor(x).float() for x in actions.centre_and_radius)

    def forward(self, inputs: list[Tensor]) -> Tensor:
        parts, actions = self.spaces.observation.parts, self.spaces.action
        pieces: Any = [
            x - torch.tensor(part.starts).view(part.shape) if part.kind == "categorical" else x
            for part, x in zip(parts, inputs, strict=False)
        ]
        observation = pieces if self.spaces.observation.is_composite else pieces[0]
        mask = inputs[-1] if self.spaces.has_action_mask else None
        action = self.model.choose_action(observation, mask, None)
        if actions.kind == "continuous":
            action = (self.centre + self.radius * action).clamp(*self.bounds.float())
            action = action if "float" in actions.dtype else action.round().long()
        else:
            action = action + self.bounds[0]
        return action.reshape(-1, *actions.shape)


def export_onnx(model: Algorithm, path: str | Path) -> list[str]:
    """Write the graph, with a free batch size, and give the names of its inputs."""
    import_extra("onnxscript", "Exporting to ONNX", "onnx")
    examples = {
        part.name or "observation": torch.tensor(part.starts)
        .view(part.shape)
        .repeat(2, *[1] * len(part.shape))
        if part.kind == "categorical"
        else torch.zeros(2, *part.shape, dtype=getattr(torch, part.dtype))
        for part in model.spaces.observation.parts
    }
    if model.spaces.has_action_mask:
        examples["action_mask"] = torch.ones(2, sum(model.spaces.action.sizes), dtype=torch.bool)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists torchvision's absent ops
    with model.evaluating(), warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            GreedyPolicy(model),
            (list(examples.values()),),
            path,
            input_names=list(examples),
            output_names=["action"],
            dynamic_shapes=([{0: "batch"} for _ in examples],),
            external_data=False,
            verbose=False,
        )
    return list(examples)
