"""A module's `to_torchscript`."""

from typing import Any

import lightning as L
from torch import Tensor, nn

from lit_drl.acting.onnx_export import exportable
from lit_drl.acting.tensors import Signature
from lit_drl.errors import ConfigError


class _Policy(L.LightningModule):
    """Only the networks: torch's tracer reads every attribute of the module that it is given."""

    def __init__(self, module: nn.Module, signature: Signature | None) -> None:
        super().__init__()
        self.networks = nn.ModuleList(module.children())
        self.weights = nn.ParameterList(module.parameters(recurse=False))
        self.act, self.signature = module.forward, signature

    def forward(self, *inputs: Tensor) -> Any:
        return self.act(*self.signature.arguments(list(inputs)) if self.signature else inputs)


def trace(module: Any, file_path: Any, method: str | None, example: Any, **kwargs: Any) -> Any:
    """Without an `example`, the result takes the inputs that the ONNX file would."""
    if method == "script":
        raise ConfigError(
            "The module cannot be scripted. Use to_torchscript(method='trace'), or export it to "
            "ONNX with to_onnx or `lit-drl export`."
        )
    example, signature = module.example_input_array if example is None else example, None
    if example is None:
        signature = Signature.of(module)
        example = tuple(signature.examples().values())
    with exportable(module) as module:
        return _Policy(module, signature).to_torchscript(file_path, method, example, **kwargs)
