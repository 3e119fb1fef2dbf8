"""The view for dynamics: an agent weighs the users, and a quick design makes the slot."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ris_gym.links import spaces
from ris_gym.links.quick_design import CLOSED_FORM, QuickDesign, check_linear
from ris_gym.settings.base import Settings
from ris_gym.support.arrays import Bool, Real
from ris_gym.support.errors import InputError
from ris_gym.support.limits import OBSERVATION_BOUND
from ris_gym.task import Task
from ris_gym.wrappers.view import Transform, VectorView, View, check_own_spaces

WEIGHT_SPAN = 3
LEAST_RATE = 1e-6


class Seen(NamedTuple):
    """What an action needs of an observation.

    Attributes:
        order: [..., K], the env's users in the order of the view.
        waiting: [B, K], who has anything to send.
    """

    quick: QuickDesign
    order: np.ndarray
    waiting: Bool


@dataclass(frozen=True)
class ScheduleTransform(Settings, Transform):
    def closed_form(self, task: Task) -> str:
        return CLOSED_FORM

    def spaces(self, task: Task, observations: Any, actions: Any) -> tuple[Any, Any]:
        _check_applies(task)
        check_own_spaces(task, "Schedule", observations, actions)
        K, features = task.scenario.n_users, task.episode.dynamics.entries.get("features", 0)
        box = spaces.ObservationBox(task.scenario, features + 3 * K + 1)
        box.remember(task.scenario, task.options(), task.marks)
        return box, spaces.action_box(K + _spends(task))

    def look(self, task: Task, obs: Real) -> tuple[Real, Seen]:
        _check_applies(task)
        rows, batch = np.reshape(obs, (-1, task.observation_size)), np.shape(obs)[:-1]
        quick = QuickDesign(task.link, task.episode.decode_observation(rows))
        features, weights = task.episode.users_in(rows)
        alone = np.log(quick.alone + LEAST_RATE)
        usual = alone.mean(-1, keepdims=True)
        own = np.stack([4 * (alone - usual), 2 * quick.correlations(weights > 0), weights], -1)
        order = np.lexsort((-alone, -weights))
        users = np.take_along_axis(np.concatenate([own, features], -1), order[..., None], 1)
        shown = np.concatenate([users.reshape(len(rows), -1), usual], -1, dtype=np.float32)
        shown = shown.clip(-OBSERVATION_BOUND, OBSERVATION_BOUND).reshape(*batch, -1)
        return shown, Seen(quick, order.reshape(*batch, -1), weights > 0)

    def act(self, task: Task, seen: Seen, action: Any) -> Real:
        K, batch = task.scenario.n_users, seen.order.shape[:-1]
        values = spaces.checked(action, "action", K + _spends(task))
        if values.shape[:-1] != batch:
            raise InputError(f"the action has shape {values.shape}, not {(*batch, K)}")
        values = values.reshape(-1, values.shape[-1]).clip(-1, 1)
        weights = np.empty((len(values), K))
        np.put_along_axis(weights, seen.order.reshape(-1, K), values[:, :K], 1)
        spent = ((1 + values[:, K]) / 2) ** 3 if _spends(task) else 1.0
        controls, _ = seen.quick.design(np.exp(WEIGHT_SPAN * weights) * seen.waiting, spent)
        return task.link.join_action(controls).reshape(*batch, -1)


def _spends(task: Task) -> bool:
    """Return whether the action has an entry for the spent power."""
    return task.episode.dynamics.saves_power or task.scoring.saves_power


def _check_applies(task: Task) -> None:
    check_linear(task.link, "Schedule")
    if task.episode.csi.probes:
        raise InputError("Schedule needs a channel in the observation, and pilots show none")
    if task.scenario.sinr_threshold:
        raise InputError(
            "Schedule serves some users and lets others wait, so it cannot keep an SINR threshold "
            "in every slot; make the env with dynamics=, or with sinr_threshold=0"
        )


class VectorSchedule(VectorView):
    """The form of `Schedule` for a vector env."""

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = super().reset(seed=seed, options=options)
        return obs, info | self._order()

    def step(self, actions: Any) -> Any:
        *outcome, info = super().step(actions)
        return *outcome, info | self._order()

    def _order(self) -> dict[str, Any]:
        return {"order": self._seen.order.copy(), "_order": np.ones(self.num_envs, bool)}


class Schedule(View):
    """Let an agent decide who is served. A quick design for its weights then makes the slot.

    The users are sorted from the greatest of the dynamics' `weights()` down, and then by their rate
    alone. `info["order"]` lists the env's users in the order of the observation that it comes with.
    The next action is in that order too. A user who has nothing to send gets no power.

    | Observation of each user | Entries | Meaning                                              |
    | ------------------------ | ------- | ---------------------------------------------------- |
    | rate                     | 1       | 4 ln of its rate if served alone, less the mean      |
    | correlation              | 1       | twice its largest with another waiting user          |
    | weight                   | 1       | its `weights()`, over the greatest                   |
    | features                 | F       | its `observe()`                                      |

    One last entry is the mean of the logarithms of those rates.

    | Action  | Entries | Meaning                                                               |
    | ------- | ------- | --------------------------------------------------------------------- |
    | weights | K       | exp(3 x), by which the design multiplies the users' rates             |
    | power   | 1       | ((1 + x) / 2)^3 of the budget; only where saving power can pay        |

    Args:
        env: Under linear access: a single env, a vector env or a `RisVecEnv`.
    """

    lens = ScheduleTransform
    _vector_form = VectorSchedule

    def __init__(self, env: Any) -> None:
        super().__init__(env)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        obs, info = super().reset(seed=seed, options=options)
        return obs, info | {"order": self._seen.order.copy()}

    def step(self, action: Any) -> Any:
        *outcome, info = super().step(action)
        return *outcome, info | {"order": self._seen.order.copy()}
