"""Encoders, heads, noisy layers and action distributions."""
