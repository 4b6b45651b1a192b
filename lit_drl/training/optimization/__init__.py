"""Learners, optimisers, learning rates, target networks and the compiled update."""
