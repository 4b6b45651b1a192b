"""A trained policy, for use without the training code."""

from lit_drl.export.mlflow_model import export_mlflow
from lit_drl.export.onnx_file import export_onnx

__all__ = ["export_mlflow", "export_onnx"]
