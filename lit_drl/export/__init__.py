"""A trained policy, for use without the training code."""
