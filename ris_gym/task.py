"""Everything that defines an environment, gathered from keyword arguments and files."""

import functools
import os
import pickle
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from multiprocessing.reduction import ForkingPickler
from pathlib import Path
from typing import Any, Self, cast

import cloudpickle

from ris_gym.channels.cascade import Batch, Cascade, as_cascade, single_hop
from ris_gym.channels.fingerprints import Fingerprints, fingerprints
from ris_gym.channels.geometry import GeometryModel
from ris_gym.channels.rician import nearest_snr
from ris_gym.channels.user_model import ChannelModel, first_slots
from ris_gym.episodes.static import StaticEpisodes
from ris_gym.links.link import Layout, Link
from ris_gym.links.one_beam import NEEDS_THE_TASK
from ris_gym.physics.access import ACCESS
from ris_gym.physics.objectives import Objective
from ris_gym.physics.own_objective import (
    ObjectiveFunction,
    objective_of,
    objective_setting,
    seen_from,
)
from ris_gym.physics.penalty import default_qos_penalty
from ris_gym.readers.batch import (
    Channels,
    as_batch,
    check_fit,
    doubting_axes,
    file_name,
    fitting_batch,
)
from ris_gym.readers.settings import read_settings
from ris_gym.registry import PROBLEMS, STATIC, Problem, problem_named
from ris_gym.settings.base import NonNegative, Options, Settings, plain, validated
from ris_gym.settings.feeds import Feeds
from ris_gym.settings.geometry import FIELDS, REPLACED, Geometry, with_fields_applied
from ris_gym.settings.impairments import Impairments
from ris_gym.settings.mobility import Mobility
from ris_gym.settings.pilots import PRIOR, Pilots
from ris_gym.settings.scenario import SIZES, Decibels, Scenario, SicScenario
from ris_gym.support.arrays import Complex, Real
from ris_gym.support.errors import InputError, InputWarning, check_names, naming, unknown
from ris_gym.support.seeds import split_seed
from ris_gym.support.user_code import load_object

OWNERS = {name: problem for problem in PROBLEMS.values() for name in problem.own_names}
OWNERS |= dict.fromkeys(FIELDS, OWNERS["geometry"])
"""The problem of each setting that only one env takes."""
GOAL: Options = {"objective": "sum_rate", "access": "linear", "circuit_power_dbm": None}
"""The settings that say what is optimised, with their defaults."""
OPTIONS = ("env", "qos_penalty", *GOAL, *Scenario.names(), *Impairments.names(), *OWNERS)

ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]


@dataclass(frozen=True)
class Task:
    """An environment's whole definition.

    Attributes:
        mobility: None unless the users move.
        qos_penalty: None follows the scenario and the channels.
        channels: [B, K, N, M] to draw from, or None for the Rician model.
        channel_model: The user's own model, in place of either.
        feeds: None unless there are several. `channels` may then be a `Cascade`. It holds
            the `geometry`, if there is one.
        pilots: None unless the channel must be probed for.
        env_id: The Gymnasium id. By default, that of the env whose own settings are given.
        access: "linear", "noma" or "rsma".
        objective: "sum_rate", "max_min", "energy_efficiency", "least_power", or a function of
            `(rates, power_w)`. A function may be named as "module:function" or "file.py:function".
        circuit_power_dbm: For the energy efficiency. None is -8, or 20 with several feeds.
    """

    scenario: Scenario = field(default_factory=Scenario)
    impairments: Impairments = field(default_factory=Impairments)
    mobility: Mobility | None = None
    qos_penalty: float | None = None
    channels: Batch | None = field(default=None, compare=False, repr=False)
    channel_model: ChannelModel | None = field(default=None, repr=False)
    feeds: Feeds | None = None
    pilots: Pilots | None = None
    env_id: str = ""
    access: str = "linear"
    objective: Any = "sum_rate"
    circuit_power_dbm: float | None = None

    def __post_init__(self) -> None:
        problem = _problem_of(self)
        own = {name: vars(self).get(name) or kind() for name, kind in problem.own_settings.items()}
        vars(self).update(
            own,
            env_id=problem.env_id,
            access=_access_named(self.access),
            objective=objective_setting(self.objective, self.scenario.n_users),
        )

    def __getstate__(self) -> Options:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def __setstate__(self, state: Options) -> None:
        vars(self).update(state)
        self.__post_init__()  # A task of an earlier release has no env_id.

    @classmethod
    def build(
        cls,
        scenario: ScenarioLike | None = None,
        *,
        channels: Channels | None = None,
        axes: str | None = None,
        variable: str | None = None,
        channel_model: ChannelModel | str | None = None,
        **options: Any,
    ) -> Self:
        """Build a task from the arguments of `gym.make`, and `env` for the environment's id.

        `options` override `scenario`. Sizes that neither gives are taken from `channels`. A name
        such as "geometry.surface_m" changes one field of the geometry.
        """
        stated = _stated(listed := scenario_options(scenario)) | options.keys()
        options = with_fields_applied(with_fields_applied(listed) | options)
        check_names(options, OPTIONS)
        kind = problem_named(options.get("env", STATIC.env_id)).scenario_kind
        with naming(file_name(scenario)):
            sizes = {name: options[name] for name in SIZES if name in options}
            expected = kind(sinr_threshold=0, surface_rows=1, **sizes)
        H = None if channels is None else as_batch(channels, axes, variable, expected)
        if H is None and (axes or variable):
            raise InputError("axes and variable describe a channel file; give the channels too")
        sizes = {} if H is None else dict(zip(SIZES, H.shape[1:], strict=True))
        problem = problem_named(options.get("env", _env_for(H)))
        if H is not None:
            _check_takes_channels(problem)
        guessed = axes is None and file_name(channels) is not None
        with (
            naming(file_name(scenario) or file_name(channels)),
            doubting_axes(H, guessed, expected),
        ):
            _check_owns(problem, options)
            values = {**problem.defaults, **sizes, **options}
            values = problem.link.suggest(values, H) | values
            own: Options = {name: kind.pick(values) for name, kind in problem.own_settings.items()}
            objective, access, circuit_dbm = (values.get(name, GOAL[name]) for name in GOAL)
            access = _access_named(access)
            cancels = access != "linear" and problem.scenario_kind.limits_threshold
            task = cls(
                (SicScenario if cancels else problem.scenario_kind).pick(values),
                Impairments.pick(values),
                qos_penalty=validated("qos_penalty", values.get("qos_penalty"), NonNegative | None),
                channels=H,
                channel_model=_checked_model(channel_model, H),
                env_id=problem.env_id,
                access=access,
                objective=objective,
                circuit_power_dbm=validated("circuit_power_dbm", circuit_dbm, Decibels | None),
                **own,
            )
            if task.geometry:
                _check_geometry_decides(task, options)
            elif H is None:
                nearest_snr(task.scenario)
            if channel_model is not None:
                _check_model_decides(task)
        if H is not None:
            with naming(file_name(channels)), doubting_axes(H, guessed, expected):
                check_fit(task.scenario, H)
        problem.link.advise(task, options)
        return task._completed(stated)

    @property
    def problem(self) -> Problem:
        """The env's definition."""
        return PROBLEMS[self.env_id]

    @cached_property
    def link(self) -> Link:
        """One beam, or several feeds."""
        return self.problem.link

    @property
    def episode(self) -> type[StaticEpisodes]:
        """Static, mobile, or pilots."""
        return self.problem.episode

    @property
    def geometry(self) -> Geometry | None:
        """Where the base station, the surface and the users are, if they are placed in space."""
        return self.feeds.geometry if self.feeds else None

    @property
    def geometry_model(self) -> GeometryModel | None:
        """The channel model that follows from the geometry."""
        if self.feeds is None or self.feeds.geometry is None:
            return None
        return GeometryModel(self.scenario, self.feeds.geometry, self.feeds.n_feeds)

    @cached_property
    def scoring(self) -> Objective:
        """The objective's function, and its name and unit."""
        return objective_of(self.objective)

    @property
    def linear_sum_rate(self) -> bool:
        """Whether it has the paper's objective and access scheme."""
        return self.objective == "sum_rate" and self.access == "linear"

    @property
    def has_penalty(self) -> bool:
        """Whether a missed QoS costs a penalty. Otherwise such a slot earns nothing."""
        return self.problem.has_penalty and self.linear_sum_rate

    @cached_property
    def circuit_power_w(self) -> float:
        given = self.circuit_power_dbm
        return 10 ** ((self.link.circuit_power_dbm if given is None else given) / 10) / 1000

    @cached_property
    def layout(self) -> Layout:
        """How an observation shows the channel."""
        return self.link.layout(self)

    @cached_property
    def observation_size(self) -> int:
        return self.episode.observation_size(self)

    @cached_property
    def action_size(self) -> int:
        return self.link.action_size(self)

    @cached_property
    def rate_weights(self) -> Real:
        """[K], which multiply the rates before the objective sees them."""
        return (self.feeds or Feeds()).weights(self.scenario.n_users)

    @cached_property
    def given_hops(self) -> dict[str, Complex]:
        """The hops that the user's channels have beside H. A model is asked for one channel."""
        given = self.channels
        if given is None and self.channel_model and not self.scenario.shares_one_beam:
            given = first_slots(self.channel_model, self.scenario, 1, split_seed("train", 0))
        hops = {} if given is None else as_cascade(given).parts()
        return {name: hop for name, hop in hops.items() if name != "H"}

    @cached_property
    def _usual_penalty(self) -> float:
        H = None if self.channels is None else single_hop(self.channels)
        return default_qos_penalty(self.scenario, H)

    @property
    def ideal(self) -> bool:
        """Whether this is the paper's problem: its env and objective, with no impairment."""
        unimpaired = self.impairments == Impairments()
        return self.env_id == STATIC.env_id and self.linear_sum_rate and unimpaired

    @cached_property
    def marks(self) -> Fingerprints | None:
        """A fingerprint of each given channel."""
        return None if self.channels is None else fingerprints(self.channels)

    def _source_fingerprints(self, played: Batch) -> Fingerprints:
        """Return the `marks` of the given channels behind played ones, whose env may add hops."""
        cascade = as_cascade(played)
        return fingerprints(
            Cascade(cascade.H, **{name: vars(cascade)[name] for name in self.given_hops})
        )

    def with_channels(self, channels: Channels) -> Self:
        """Return this task on given channels, which must have its sizes.

        A geometry then draws no more, but keeps the observation as it was.
        """
        _check_takes_channels(self.problem)
        task = replace(self, channels=fitting_batch(self.scenario, channels), channel_model=None)
        return task._completed(_stated(self.options()))

    def options(self) -> Options:
        """Return the JSON settings from which `build` makes this task again, channels apart."""
        return self._merged(Settings.to_dict) | {name: getattr(self, name) for name in GOAL}

    def key(self) -> Options:
        """Return the options that name a stored result of this task. See `Settings.key`."""
        goal = {name: getattr(self, name) for name in GOAL if getattr(self, name) != GOAL[name]}
        if isinstance(self.objective, ObjectiveFunction):
            goal["objective"] = f"{self.objective.name} {self.objective.digest()}"
        return self._merged(Settings.key) | goal

    def _leads_to(self, other: "Task") -> bool:
        """Return whether `other` is this task on other channels, with what is fitted to those."""
        unfitted = {name for name in PRIOR if self.options().get(name) is None}
        own, new = (task.options() | dict.fromkeys(unfitted) for task in (self, other))
        return own == new

    def _completed(self, stated: Collection[str]) -> Self:
        if self.qos_penalty is not None and not self.has_penalty:
            raise InputError("this env's reward pays nothing without the QoS, so drop qos_penalty")
        if self.objective == "least_power" and not self.scenario.sinr_threshold:
            raise InputError(
                "least_power needs a sinr_threshold above 0; without one, the least power is none"
            )
        if self.circuit_power_dbm is not None and self.objective != "energy_efficiency":
            message = "circuit_power_dbm has no effect here; only 'energy_efficiency' uses it"
            warnings.warn(message, InputWarning, stacklevel=3)
        self.link.check(self)
        return cast(Self, self.episode.fit(self, stated))

    def _merged(self, listing: Callable[[Settings], Options]) -> Options:
        own = [getattr(self, name) for name in self.problem.own_settings]
        merged: Options = {"env": self.env_id}
        for group in (self.scenario, self.impairments, *own):
            merged |= listing(group)
        return merged | {"qos_penalty": self.qos_penalty}


def _by_value(task: Task) -> tuple[Any, ...]:
    return pickle.loads, (cloudpickle.dumps(task),)


# A vector env's worker sends its task with plain pickle, which cannot hold a script's functions.
ForkingPickler.register(Task, _by_value)


def as_task(scenario: Scenario | Task) -> Task:
    """Return a task as it is, and a scenario as the paper's problem."""
    if isinstance(scenario, Task):
        return scenario
    if not isinstance(scenario, Scenario):
        raise InputError(f"give a Scenario or an env's task, not a {type(scenario).__name__}")
    if not scenario.shares_one_beam:
        raise InputError(NEEDS_THE_TASK)
    if isinstance(scenario, SicScenario):
        raise InputError("with NOMA, give the env's task in place of its scenario")
    return _papers_task(scenario)


@functools.lru_cache(8)
def _papers_task(scenario: Scenario) -> Task:
    return Task(scenario)


def scenario_options(scenario: ScenarioLike | None) -> Options:
    """Return the settings that a Scenario, a dict or a file gives."""
    if scenario is None:
        return {}
    if isinstance(scenario, Scenario):
        return scenario.to_dict()
    if isinstance(scenario, Mapping):
        return _flat(scenario) if "impairments" in scenario else dict(scenario)
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario must be a Scenario, a dict or a file, not {scenario!r}")
    options = read_settings(scenario)
    if options.keys() <= {"scenario", "geometry"} and isinstance(options.get("scenario"), dict):
        options = options.pop("scenario") | options
    with naming(scenario):
        check_names(options, OPTIONS)
    return with_paths_from(Path(scenario).parent, options)


def with_paths_from(folder: Path, options: Options) -> Options:
    """Return the settings of a file in `folder`, whose objective may name a file beside it."""
    return {k: seen_from(folder, v) if k == "objective" else v for k, v in options.items()}


def _problem_of(task: Task) -> Problem:
    """Return the env that a task names, or else the one whose own settings it has."""
    owners = {
        name: problem
        for problem in PROBLEMS.values()
        for name in problem.own_settings
        if getattr(task, name) is not None
    }
    problem = problem_named(task.env_id) if task.env_id else next(iter(owners.values()), STATIC)
    for name, owner in owners.items():
        if name not in problem.own_settings:
            raise InputError(
                f"{name} is a setting of {owner.env_id}, but this task is for {problem.env_id}; "
                "give the id and the settings of one env"
            )
    return problem


def _access_named(given: object) -> str:
    if (name := str(given).lower()) not in ACCESS:
        raise unknown("access", given, ACCESS)
    return name


def _stated(listed: Options) -> set[str]:
    """Return the settings that a user has chosen. A whole scenario lists its defaults too."""
    usual = Scenario().to_dict()
    if not usual.keys() <= listed.keys():
        return set(listed)
    return {name for name in usual if plain(listed[name]) != usual[name]}


def _flat(task: Mapping[str, Any]) -> Options:
    """Return the settings of a `Task` that `dataclasses.asdict` has nested, as Gymnasium's does."""
    groups = [value for value in task.values() if isinstance(value, Mapping)]
    options = {name: value for group in groups for name, value in group.items()}
    goal = {name: task[name] for name in GOAL if name in task}
    return options | goal | {"qos_penalty": task.get("qos_penalty")}


def _env_for(channels: Batch | None) -> str:
    """Return the first env that can play these channels."""
    wanted = not isinstance(channels, Cascade)
    return next(id for id, each in PROBLEMS.items() if each.scenario_kind.shares_one_beam == wanted)


def _checked_model(model: ChannelModel | str | None, H: object) -> ChannelModel | None:
    if model is None:
        return None
    if H is not None:
        raise InputError("channels and channel_model each say where channels come from; give one")
    function = load_object(model) if isinstance(model, str) else model
    if not callable(function):
        raise InputError(
            f"channel_model is a {type(function).__name__}; give a function that takes a NumPy "
            "generator and yields one episode's channels"
        )
    return function


def _check_model_decides(task: Task) -> None:
    """Refuse a changed setting that only the env's own channel model would use."""
    given, usual = task.options(), Task.build(env=task.env_id).options()
    for name in task.episode.model_settings:
        if given[name] != usual[name]:
            raise InputError(f"{name} has no effect beside a channel_model; put it in the model")


def _check_geometry_decides(task: Task, named: Collection[str]) -> None:
    """Refuse anything else that says where channels come from."""
    if task.channels is not None or task.channel_model is not None:
        raise InputError(
            f"geometry and {'channel_model' if task.channel_model else 'channels'} each say where "
            "channels come from; give one. To keep a geometry's env on some of its draws, make it "
            "with scenario=task.with_channels(draws)"
        )
    given, usual = task.options(), Task.build(env=task.env_id).options()
    whole = all(name in named for name in REPLACED)  # A task's options list its defaults too.
    for name, fix in REPLACED.items():
        if given[name] != usual[name] or (name in named and not whole):
            raise InputError(f"{name} has no effect beside a geometry; {fix}")


def _check_takes_channels(problem: Problem) -> None:
    if reason := problem.episode.refuses_channels:
        raise InputError(f"{problem.env_id} {reason}")


def _check_owns(problem: Problem, names: Iterable[str]) -> None:
    for name in names:
        if name in OWNERS and name not in problem.own_names:
            raise InputError(
                f"{name} is a setting of {OWNERS[name].env_id}; choose that env, with --env in a "
                "command"
            )
