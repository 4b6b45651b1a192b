"""Validation of what an env returns, and the errors and warnings for it."""
