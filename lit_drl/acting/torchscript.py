"""A module's `to_torchscript`."""

from typing import Any

import lightning as L
from torch import Tensor, nn

from lit_drl.acting.onnx_export import exportable
from lit_drl.acting.tensors import Signature
from lit_drl.errors import ConfigError


class _Policy(L.LightningModule):
    """Only the networks: torch's tracer reads every attribute of the module that it is given."""

    def __init__(self, module: nn.Module, takes_flat_inputs: bool) -> None:
        super().__init__()
        self.networks = nn.ModuleList(module.children())
        self.weights = nn.ParameterList(module.parameters(recurse=False))
        self.act, self.signature = module.forward, Signature.of(module)
        self.takes_flat_inputs = takes_flat_inputs

    def forward(self, *inputs: Tensor) -> Any:
        arguments = self.signature.arguments(inputs) if self.takes_flat_inputs else inputs
        return self.signature.flattened(self.act(*arguments))


def trace(module: Any, file_path: Any, method: str | None, example: Any, **kwargs: Any) -> Any:
    """Without an `example`, the result takes the inputs that the ONNX file would.

    It gives a nested action as a tuple, with a tensor for each part.
    """
    if method == "script":
        raise ConfigError(
            "The module cannot be scripted. Use to_torchscript(method='trace'), or export it to "
            "ONNX with to_onnx or `lit-drl export`."
        )
    example = module.example_input_array if example is None else example
    if is_flat := example is None:
        example = tuple(Signature.of(module).examples().values())
    with exportable(module) as module:
        return _Policy(module, is_flat).to_torchscript(file_path, method, example, **kwargs)
