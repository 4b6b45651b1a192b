"""The maths: pure tensor functions that know nothing of Lightning, envs or networks."""
