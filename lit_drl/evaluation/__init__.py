"""Playing whole episodes, for validation and for `evaluate`."""
