"""The simulators for each kind of env."""
