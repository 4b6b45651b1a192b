"""Logged episodes, from arrays, tables and Minari, to learn from without an env."""
