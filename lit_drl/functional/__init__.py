"""The maths: pure functions that know nothing of Lightning, envs or networks."""
