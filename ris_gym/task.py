"""Everything that defines an environment, gathered from keyword arguments and files."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from ris_gym.files.batch import Channels, as_batch, check_fit, file_name
from ris_gym.files.settings import read_settings
from ris_gym.impairments import Impairments
from ris_gym.mobility import Mobility
from ris_gym.physics.channel import nearest_snr
from ris_gym.scenario import SIZES, Scenario
from ris_gym.support.arrays import Complex
from ris_gym.support.errors import InputError, check_names, naming, unknown
from ris_gym.support.settings import NonNegative, validated

STATIC, MOBILE = "TransRIS-v0", "TransRISMobile-v0"
EPISODE_SLOTS = {STATIC: 50, MOBILE: 200}
MOBILE_ESTIMATION_ERROR = 0.1
OPTIONS = ("env", "qos_penalty", *Scenario.names(), *Impairments.names(), *Mobility.names())

ScenarioLike = Scenario | Mapping[str, Any] | str | os.PathLike[str]


@dataclass(frozen=True)
class Task:
    """An environment's whole definition.

    Attributes:
        mobility: None for TransRIS-v0.
        qos_penalty: None follows the scenario and the channels.
        channels: [B, K, N, M] to draw from, or None for the Rician model.
    """

    scenario: Scenario = field(default_factory=Scenario)
    impairments: Impairments = field(default_factory=Impairments)
    mobility: Mobility | None = None
    qos_penalty: float | None = None
    channels: Complex | None = field(default=None, compare=False, repr=False)

    @classmethod
    def build(
        cls,
        scenario: ScenarioLike | None = None,
        *,
        channels: Channels | None = None,
        axes: str | None = None,
        variable: str | None = None,
        **options: Any,
    ) -> Self:
        """Build a task from the arguments of `gym.make`, and `env` for the environment's id.

        `options` override `scenario`. Sizes that neither gives are taken from `channels`.
        """
        options = scenario_options(scenario) | options
        check_names(options, OPTIONS)
        with naming(file_name(scenario)):
            stated = {name: options[name] for name in SIZES if name in options}
            expected = Scenario(sinr_threshold=0, **stated)
        H = None if channels is None else as_batch(channels, axes, variable, expected)
        if H is None and (axes or variable):
            raise InputError("axes and variable describe a channel file; give the channels too")
        sizes = {} if H is None else dict(zip(SIZES, H.shape[1:], strict=True))
        mobile = env_id(options.get("env", STATIC)) == MOBILE
        if mobile and H is not None:
            raise InputError(f"{MOBILE} moves its own users; use {STATIC} with given channels")
        with naming(file_name(scenario) or file_name(channels)):
            if not mobile and (extra := [name for name in Mobility.names() if name in options]):
                raise InputError(f"{extra[0]} is a setting of {MOBILE}; choose that env")
            defaults = {"estimation_error": MOBILE_ESTIMATION_ERROR} if mobile else {}
            task = cls(
                Scenario.pick(sizes | options),
                Impairments.pick(defaults | options),
                Mobility.pick(options) if mobile else None,
                validated("qos_penalty", options.get("qos_penalty"), NonNegative | None),
                H,
            )
            if H is None:
                nearest_snr(task.scenario)
        if H is not None:
            with naming(file_name(channels)):
                check_fit(task.scenario, H)
        return task

    @property
    def env_id(self) -> str:
        """The Gymnasium id."""
        return STATIC if self.mobility is None else MOBILE

    @property
    def ideal(self) -> bool:
        """Whether this is the paper's problem, with no impairment and no mobility."""
        return self.mobility is None and self.impairments == Impairments()

    def options(self) -> dict[str, Any]:
        """Return the JSON settings from which `build` makes this task again, channels apart."""
        return {
            "env": self.env_id,
            **self.scenario.to_dict(),
            **self.impairments.to_dict(),
            **(self.mobility.to_dict() if self.mobility else {}),
            "qos_penalty": self.qos_penalty,
        }


def scenario_options(scenario: ScenarioLike | None) -> dict[str, Any]:
    """Return the settings that a Scenario, a dict or a file gives."""
    if scenario is None:
        return {}
    if isinstance(scenario, Scenario):
        return scenario.to_dict()
    if isinstance(scenario, Mapping):
        return dict(scenario)
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario must be a Scenario, a dict or a file, not {scenario!r}")
    options = read_settings(scenario)
    if list(options) == ["scenario"] and isinstance(options["scenario"], dict):
        options = options["scenario"]
    with naming(scenario):
        check_names(options, OPTIONS)
    return options


def env_id(name: object) -> str:
    """Return the environment id that `name` spells, in any letter case."""
    for known in EPISODE_SLOTS:
        if str(name).lower() == known.lower():
            return known
    raise unknown("env", name, EPISODE_SLOTS)
