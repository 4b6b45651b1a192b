"""A module's `to_onnx`."""

from typing import Any

import lightning as L

from lit_drl.acting.tensors import Signature


def to_onnx(module: Any, file_path: Any, input_sample: Any, **kwargs: Any) -> Any:
    """Lightning's, but with no `input_sample` it makes one, and frees the batch size."""
    if input_sample is None and module.example_input_array is None:
        signature = Signature(module.spaces, module.memory_width, module.takes_reward)
        examples = signature.examples()
        inputs = list(examples.values())
        input_sample = signature.arguments(inputs)
        kwargs = {"input_names": list(examples), "output_names": signature.outputs} | kwargs
        if kwargs.get("dynamo", True) and "dynamic_axes" not in kwargs:
            free = signature.arguments(inputs, lambda _: {0: "batch"})
            kwargs.setdefault("dynamic_shapes", free)
    arguments = input_sample if isinstance(input_sample, tuple) else (input_sample,)
    if len(arguments) == 1 and isinstance(arguments[0], dict):
        input_sample = (*arguments, {})  # torch takes a last dict for keyword arguments
    with (module := module.on_cpu()).evaluating():
        return L.LightningModule.to_onnx(module, file_path, input_sample, **kwargs)
