"""The lit-drl command."""
