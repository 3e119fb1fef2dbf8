"""One module for each env: its settings, observation, action, step and reward."""

from ris_gym.problems.mobile import MOBILE
from ris_gym.problems.multifeed import MULTIFEED
from ris_gym.problems.pilot import PILOT
from ris_gym.problems.problem import Problem
from ris_gym.problems.static import STATIC
from ris_gym.support.errors import unknown

PROBLEMS = {problem.env_id: problem for problem in (STATIC, MOBILE, MULTIFEED, PILOT)}
DEFAULT = STATIC


def problem_named(name: object) -> Problem:
    """Return the problem whose env id `name` spells, in any letter case."""
    for env_id, problem in PROBLEMS.items():
        if str(name).lower() == env_id.lower():
            return problem
    raise unknown("env", name, PROBLEMS)
