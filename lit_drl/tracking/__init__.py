"""The MLflow logger and the callbacks that the command line uses. Any Trainer can use them."""

from lit_drl.tracking.logger import MLflowLogger
from lit_drl.tracking.run_folder import RunFolder
from lit_drl.training.trainer.progress import TimestepProgressBar

__all__ = ["MLflowLogger", "RunFolder", "TimestepProgressBar"]
