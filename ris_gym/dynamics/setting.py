"""The setting `dynamics`: what it takes, and what files hold of it."""

import hashlib
import inspect
import re
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from ris_gym.dynamics.base import Dynamics
from ris_gym.dynamics.traffic import Traffic
from ris_gym.physics.own_objective import seen_from
from ris_gym.settings.base import Options
from ris_gym.settings.tables import dotted_names, with_fields_applied
from ris_gym.support.errors import InputError, check_names, unknown
from ris_gym.support.user_code import import_path, load_object, users_code

LONG_TERM = "long_term"
NOT_STORED = re.compile(r"<dynamics (\S+) \w+>")
"""The text of dynamics that no import finds: the class, and a digest of the instance's settings."""
FIELDS = dotted_names("dynamics", Traffic)
"""The settings that change one field of the traffic."""


class OwnDynamics(str):
    """The setting `dynamics` where it is a user's class.

    It is the text that files hold, and it carries an instance within a process. A text alone loads
    its class only when that is needed, so a stored report opens without running any code.
    """

    @classmethod
    def of(cls, given: object) -> Self:
        template = _instance(given)
        kind, settings = type(template), vars(template)
        path = None if settings and given is template else import_path(kind)
        digest = hashlib.sha256(repr(settings).encode()).hexdigest()[:8]
        text = cls(path or f"<dynamics {kind.__name__} {digest}>")
        vars(text)["template"] = template
        return text

    @property
    def is_stored(self) -> bool:
        """Whether the text is enough to load it."""
        return not NOT_STORED.fullmatch(self)

    @property
    def class_name(self) -> str:
        unstored = NOT_STORED.fullmatch(self)
        return unstored[1] if unstored else self.rpartition(":")[2]

    @cached_property
    def template(self) -> Dynamics:
        """The instance of which each episode plays a copy."""
        if not self.is_stored:
            raise InputError(
                f"the dynamics were {self.class_name}, which a file cannot hold; pass them again "
                "as dynamics=, or name them as 'module:Class' or 'file.py:Class'"
            )
        return _instance(load_object(self))

    @cached_property
    def name_and_unit(self) -> tuple[str, str]:
        """Of the score. A stored report knows them without the class."""
        return str(self.template.name), str(self.template.unit)


def dynamics_setting(given: object, n_users: int) -> Traffic | str | None:
    """Return the value of the setting for a name, a table of `Traffic`, a class or an instance."""
    if given is None or isinstance(given, OwnDynamics):
        return given
    if isinstance(given, str):
        if ":" in given or NOT_STORED.fullmatch(given):
            return OwnDynamics(seen_from(Path(), given))
        if (name := given.lower().replace("-", "_")) not in (LONG_TERM, "traffic"):
            raise unknown("dynamics", given, (LONG_TERM, "traffic"))
        return LONG_TERM if name == LONG_TERM else Traffic()
    if isinstance(given, Mapping):
        check_names(given, Traffic.names(), "field of Traffic")
        given = Traffic(**given)
    given = Traffic() if given is Traffic else given
    if type(given) is Traffic:
        given.check(n_users)
        return Traffic(**given.to_dict())  # Without the state of any episode that it has played.
    return OwnDynamics.of(given)


def is_long_term(given: object) -> bool:
    return isinstance(given, str) and given.lower().replace("-", "_") == LONG_TERM


def with_traffic_fields(options: Options) -> Options:
    """Return settings in which those such as "dynamics.arrival_rate" have become the traffic's."""
    if not (changed := [FIELDS[name] for name in options if name in FIELDS]):
        return options
    given = options.get("dynamics")
    given = None if given is Traffic or given == "traffic" else given
    if not (given is None or type(given) is Traffic or isinstance(given, Mapping)):
        raise InputError(f"{changed[0]} is a field of Traffic, and not of these dynamics")
    return with_fields_applied(options | {"dynamics": given}, "dynamics", Traffic)


def _instance(given: Any) -> Dynamics:
    kind = given if isinstance(given, type) else type(given)
    if not issubclass(kind, Dynamics):
        raise InputError(
            f"dynamics = {given!r}: give 'long_term', ris_gym.Traffic(), or a subclass of "
            "ris_gym.Dynamics or an instance of one"
        )
    if inspect.isabstract(kind):
        missing = " and ".join(sorted(kind.__abstractmethods__))
        raise InputError(f"the dynamics {kind.__name__} must define {missing}")
    if given is not kind:
        return given
    with users_code(f"the dynamics {kind.__name__}"):
        return kind()
