"""Checkpoint files and their format. Nothing here knows an algorithm."""
