"""The greedy policy as an ONNX graph: raw observations in, the env's actions out."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from lit_drl.acting.agent import Agent
from lit_drl.acting.tensors import Signature
from lit_drl.extras import import_extra


class GreedyPolicy(nn.Module):
    """Takes each part of the observation, then any action mask, memory and previous reward."""

    def __init__(self, model: Agent, signature: Signature) -> None:
        super().__init__()
        self.model, self.signature = model, signature

    def forward(self, inputs: list[Tensor]) -> Any:
        # A subclass may have given `forward` another meaning.
        return Agent.forward(self.model, *self.signature.arguments(inputs))


def export_onnx(model: Agent, path: str | Path) -> list[str]:
    """Write the graph, with a free batch size, and give the names of its inputs."""
    import_extra("onnxscript", "Exporting to ONNX", "onnx")
    signature = Signature(model.spaces, model.memory_width, model.takes_reward)
    examples = signature.examples()
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # it lists torchvision's absent ops
    with (model := model.on_cpu()).evaluating(), warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            GreedyPolicy(model, signature),
            (list(examples.values()),),
            path,
            input_names=list(examples),
            output_names=signature.outputs,
            dynamic_shapes=([{0: "batch"} for _ in examples],),
            external_data=False,
            verbose=False,
        )
    return list(examples)
