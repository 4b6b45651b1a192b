"""Compares a goal env's `compute_reward` and `compute_terminated` with its real steps."""

import numpy as np

from lit_drl.envs.checks.faults import warn

RELATIVE_TOLERANCE = 1e-4
# Goals are stored as float32, so once in a while a step falls on the other side of a threshold.
TOLERATED_SHARE = 1e-4
TERMINATIONS_TO_WARN = 3


class GoalChecks:
    """Warns once of each kind of disagreement. `computed` values are for the real goal."""

    def __init__(self) -> None:
        self._steps = self._wrong_rewards = self._wrong_terminations = 0
        self._largest_reward = 0.0
        self._best_other_reward = -np.inf  # of the steps that did not terminate
        self._best_final_rewards = np.zeros(0)  # of the terminations that no method explains
        self._warned: set[str] = set()

    def rewards(self, env: str, real: np.ndarray, computed: np.ndarray) -> None:
        """`computed` has a row for each goal that may have applied to a step."""
        self._steps += len(real)
        self._largest_reward = max(self._largest_reward, float(np.abs(real).max()))
        agrees = np.abs(computed - real) <= RELATIVE_TOLERANCE * self._largest_reward
        wrong = np.flatnonzero(~agrees.any(0))
        self._wrong_rewards += len(wrong)
        if len(wrong) and self._wrong_rewards > TOLERATED_SHARE * self._steps:
            self._warn_once(
                "rewards",
                f"{env}: A step's reward was {real[wrong[0]]:g}, but compute_reward gives "
                f"{computed[0, wrong[0]]:g} for that step's own goals and info. Hindsight replays "
                "most steps with compute_reward, and so would learn another task. A wrapper that "
                "changes rewards or goals must override compute_reward too, and whatever else the "
                "reward depends on must be read from info.",
            )

    def terminations(
        self, env: str, real: np.ndarray, computed: np.ndarray | None, rewards: np.ndarray
    ) -> None:
        """`computed` is as for rewards, or None without `compute_terminated`."""
        unexplained = real
        if computed is not None:
            unexplained = real & ~computed.any(0)
            wrong = int((computed.all(0) & ~real).sum())
            self._wrong_terminations += wrong
            if wrong and self._wrong_terminations > TOLERATED_SHARE * self._steps:
                self._warn_once(
                    "terminations",
                    f"{env}: compute_terminated is true for a step's own goals and info, but "
                    "step() did not return terminated. Hindsight would cut returns short where "
                    "the env goes on. Make the two agree.",
                )
        # A crash pays no more than other steps do. Reaching the goal does.
        self._best_other_reward = rewards[~real].max(initial=self._best_other_reward)
        finals = np.sort(np.concatenate([self._best_final_rewards, rewards[unexplained]]))
        self._best_final_rewards = finals = finals[-TERMINATIONS_TO_WARN:]
        if len(finals) == TERMINATIONS_TO_WARN and finals[0] > self._best_other_reward > -np.inf:
            state = "is missing" if computed is None else "is false there"
            self._warn_once(
                "goal terminates",
                f"{env} seems to terminate when its goal is reached, but compute_terminated "
                f"{state}. So hindsight lets an episode go on past a relabelled goal, which gives "
                "wrong values. Write compute_terminated(achieved_goal, desired_goal, info) to be "
                "true at the goal.",
            )

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message)
