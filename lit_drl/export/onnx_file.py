"""The greedy policy as an ONNX graph: raw observations in, the env's actions out."""

import logging
import warnings
from pathlib import Path

import torch
from torch import Tensor, nn

from lit_drl.extras import import_extra
from lit_drl.training import tensors
from lit_drl.training.acting import Agent


class GreedyPolicy(nn.Module):
    """Takes each part of the observation, then the action mask if the env has one."""

    def __init__(self, model: Agent) -> None:
        super().__init__()
        self.model = model

    def forward(self, inputs: list[Tensor]) -> Tensor:
        # A subclass may have given `forward` another meaning.
        return Agent.forward(self.model, *tensors.forward_arguments(self.model.spaces, inputs))


def export_onnx(model: Agent, path: str | Path) -> list[str]:
    """Write the graph, with a free batch size, and give the names of its inputs."""
    import_extra("onnxscript", "Exporting to ONNX", "onnx")
    examples = tensors.example_inputs(model.spaces)
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists torchvision's absent ops
    with (model := model.on_cpu()).evaluating(), warnings.catch_warnings(action="ignore"):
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
