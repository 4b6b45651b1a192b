"""Config files and bundled recipes. Nothing here imports torch."""
