"""Stored configs name the progress bar by this path."""

from lit_drl.training.trainer.progress import TimestepProgressBar as TimestepProgressBar
