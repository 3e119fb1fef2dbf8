"""What `solve`, `Expert` and the contests need to know of a method."""

from collections.abc import Callable
from dataclasses import dataclass, field

from ris_baselines.running.jobs import Compute
from ris_baselines.solvers.ao.settings import AOSettings, Handicap
from ris_baselines.solvers.solution import Solution
from ris_gym.scenario import Scenario
from ris_gym.support.arrays import Complex
from ris_gym.support.limits import check_seed


@dataclass(frozen=True)
class Request:
    """How to solve: the arguments of `solve` after the channels and the method."""

    seed: int = 0
    settings: AOSettings = field(default_factory=AOSettings)
    compute: Compute = field(default_factory=lambda: Compute(workers=1))
    cache: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", check_seed(self.seed))


@dataclass(frozen=True)
class Solver:
    """A method of `solve`.

    Attributes:
        description: One line for reports.
        run: Solves checked channels [B, K, N, M].
        batched: A batch shares its work, so the time for one channel must be measured alone.
        closed_form: Which parts of its design come from closed forms.
        refine: Carries on from beams [B, M] for some steps, with some inertia. Gives [B, S, M].
    """

    name: str
    description: str
    run: Callable[[Scenario, Complex, Request], Solution]
    batched: bool = False
    closed_form: str = ""
    handicap: Handicap = field(default_factory=Handicap)
    refine: Callable[[Scenario, Complex, Complex, int, float], Complex] | None = None


def progress_label(name: str, scenario: Scenario) -> str:
    """Return what tells one solve's progress from the next."""
    return f"{name} (M={scenario.n_elements}, {scenario.power_dbm:g} dBm)"
