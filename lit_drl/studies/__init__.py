"""Variants × seeds: running them, and comparing them fairly."""
