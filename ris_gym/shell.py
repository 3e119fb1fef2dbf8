"""What the single and the vector env share: their task, and the one way to change it."""

from typing import Any

from ris_gym import spaces
from ris_gym.origin import warn_of_test_channels
from ris_gym.physics.cascade import Batch
from ris_gym.problems import problem_named
from ris_gym.problems.simulator import Simulator
from ris_gym.scenario import Scenario
from ris_gym.specs import portable
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Real
from ris_gym.support.errors import InputError, KeywordError, unknown
from ris_gym.support.settings import Options, plain
from ris_gym.task import OPTIONS, ScenarioLike, Task, scenario_options

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}
SOURCES = ("channels", "channel_model")
KEYWORDS = (*OPTIONS, *SOURCES, "axes", "variable")
GUARDED = frozenset((*OPTIONS, *SOURCES, "scenario", "task")) - {"env"}


def task_of(env_id: str, scenario: ScenarioLike | Task | None, options: Options) -> Task:
    """Return the task that the arguments of `gym.make(env_id, ...)` define."""
    for name in options:
        if name not in KEYWORDS:
            error = unknown("setting", name, KEYWORDS)
            raise KeywordError(f"unexpected keyword argument {name!r}: {error}")
    if isinstance(scenario, Task):
        if not options and scenario.env_id == env_id:
            return scenario
        if not options.keys() & SOURCES:
            options = {name: getattr(scenario, name) for name in SOURCES} | options
        scenario = scenario.options() | {"env": env_id}
    named = problem_named((scenario_options(scenario) | options).get("env", env_id)).env_id
    if named != env_id:
        raise InputError(f"the settings are for {named}, not {env_id}; make that env")
    return Task.build(scenario, **options | {"env": env_id})


def refuse_assignment(name: str) -> InputError:
    """Return the error for a setting that is assigned, which would change nothing."""
    return InputError(
        f"assigning {name} would not change the env; call env.unwrapped.configure({name}=...), "
        f"or env_method('configure', {name}=...) on a VecEnv"
    )


class Shell:
    """A task, and the simulator that runs it for a number of links."""

    env_id: str
    task: Task
    scenario: Scenario
    _simulator: Simulator
    _next_task: Task | None = None
    _last_step: tuple[Task, Real] | None = None

    def __init__(self, task: Task, links: int, render_mode: str | None) -> None:
        if render_mode not in (None, *METADATA["render_modes"]):
            raise unknown("render_mode", render_mode, METADATA["render_modes"])
        self.render_mode, self._links = render_mode, links
        self._action_size = task.problem.action_size(task)
        observed = task.problem.observation_size(task)
        # A step holds these for each link, and what each user hears of each stream.
        limits.check_bytes((links, max(observed, self._action_size, task.scenario.n_users**2)))
        self._box = spaces.ObservationBox(task.scenario, observed)
        self._adopt(task)

    @property
    def design(self) -> Any:
        """What the last step applied, after the hardware's effects. None before the first step."""
        if self._last_step is None:
            return None
        task, actions = self._last_step
        return task.problem.codec.applied(task, spaces.flat(actions))

    def _known(self) -> Batch:
        """Return all that the observation shows of the channel, for closed forms."""
        return self._simulator.known(ALL if hasattr(self, "num_envs") else 0)

    def _observation(self) -> Real:
        """Return the present observation as no wrapper has changed it."""
        return self._simulator.observe(ALL if hasattr(self, "num_envs") else 0)

    def _true(self) -> Batch:
        """Return the whole channels of a batch of links, for a bound or a loss."""
        return self._simulator.truth()

    def configure(self, scenario: ScenarioLike | Task | None = None, **settings: Any) -> None:
        """Change any arguments of `gym.make` from the next reset on. The spaces may not change."""
        task = self._next_task or self.task
        if isinstance(scenario, Task):
            task, scenario = scenario, None
        task = task_of(self.env_id, task, scenario_options(scenario) | settings)
        if _spaces(task) != _spaces(self.task):
            raise InputError(
                "configure cannot change the spaces, and so no size such as n_elements; "
                "make a new env for that"
            )
        self._next_task = task

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """As in Gymnasium, but a setting is refused: a wrapper would keep it to no effect."""
        if not (force or name in GUARDED or hasattr(self, name)):
            return False
        setattr(self, name, value)
        return True

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "spec":
            value = portable(value)
        elif name in GUARDED and "task" in vars(self):
            present = self.task.options() | {"task": self.task, "scenario": self.scenario}
            if name == "qos_penalty" or name not in present or plain(value) != present[name]:
                raise refuse_assignment(name)
        super().__setattr__(name, value)

    def _adopt(self, task: Task) -> None:
        self._simulator, self._next_task = task.problem.simulator(task, self._links), None
        vars(self).update(task=task, scenario=task.scenario)
        self._box.remember(task.scenario, task.options(), task.marks)
        if task.channels is not None and task.marks is not None:
            warn_of_test_channels(task.scenario, task.channels, task.marks)


def _spaces(task: Task) -> tuple[object, ...]:
    problem = task.problem
    return task.scenario.channel_shape, problem.observation_size(task), problem.action_size(task)
