"""The pilot episode: probe for a channel that is never shown, and then serve its users once."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ris_gym.channels.cascade import Batch, single_hop
from ris_gym.channels.prior_fit import fitted_gain_db, fitted_rician_factor
from ris_gym.channels.sources import RicianSource, uniforms
from ris_gym.channels.user_model import first_slots
from ris_gym.episodes.probes import pilots_of, posterior_summary, probes_size
from ris_gym.episodes.static import StaticEpisodes
from ris_gym.physics.one_beam import received
from ris_gym.physics.slot import Terms
from ris_gym.settings.base import Options
from ris_gym.settings.pilots import PRIOR, Pilots, expected_scenario
from ris_gym.settings.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Bool, Complex, Objects, Real, Rows, onto_disc
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.seeds import Split, split_rows, split_seed

if TYPE_CHECKING:
    from ris_gym.task import Task


MOST_FITTED, MODEL_DRAWS = 1000, 100


class PilotEpisodes(StaticEpisodes):
    """An episode has one channel. Nothing that it shows depends on that but through the probes."""

    def __init__(self, task: Task, links: int) -> None:
        super().__init__(task, links, RicianSource(task.scenario, links, slots_ahead=1))
        (K, N, M), self.pilots = self.scenario.channel_shape, pilots_of(task)
        count = self.pilots.n_pilots
        limits.check_bytes((links, count, M + K * N))
        self._obs = np.zeros((links, probes_size(task)), np.float32)
        self._probes = self._obs[:, :-1].view(np.complex64).reshape(links, count, -1)
        self._noise = np.zeros((links, count, K, N), complex)
        self._steps = np.zeros(links, int)
        self._progress = np.minimum(np.arange(1, count + 2) / count, 1)
        self._links = np.arange(links)
        self._amplitude = np.sqrt(self.scenario.transmit_snr)[:, None]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # A copy's `_probes` must be a view of its own `_obs` again.
        self._probes = self._obs[:, :-1].view(np.complex64).reshape(self._probes.shape)

    @classmethod
    def observation_size(cls, task: Task) -> int:
        return probes_size(task)

    @classmethod
    def probes(cls, task: Task) -> int:
        return pilots_of(task).n_pilots

    @classmethod
    def closed_form(cls, task: Task) -> str:
        return f"{task.link.closed_form} for the posterior's estimate"

    @classmethod
    def encode_observation(cls, task: Task, channels: Batch) -> Real:
        raise InputError("this env's observation holds probes, and never a channel")

    @classmethod
    def decode_observation(cls, task: Task, obs: ArrayLike) -> Complex:
        """Return the posterior's estimate."""
        return posterior_summary(task, obs)[0] / np.sqrt(task.scenario.transmit_snr)[:, None, None]

    @classmethod
    def sample(cls, task: Task, given: Batch | None, count: int, seed: int, split: Split) -> Batch:
        if given is not None:
            return given
        H = single_hop(super().sample(task, None, count, seed, split))
        turns = np.random.default_rng(split_seed(split, seed, 0)).random(H.shape[:2])
        return H * np.exp(2j * np.pi * turns)[..., None, None]

    @classmethod
    def fit(cls, task: Task, stated: Collection[str]) -> Task:
        if task.impairments.estimation_error:
            raise InputError(
                "this env shows no estimate, so drop estimation_error; set pilot_gain_db"
            )
        pilots = _fitted_prior(task, stated)
        if task.channels is not None:
            expected = expected_scenario(task.scenario, pilots)
            _warn_of_a_wrong_level(expected, single_hop(task.channels[:MOST_FITTED]))
        return replace(task, pilots=pilots)

    @property
    def observed(self) -> Complex:
        return self.decode_observation(self.task, self._obs)

    def finished(self, rows: Rows | int = ALL) -> Bool:
        return self._steps[rows] > self.pilots.n_pilots

    def reset(self, rows: Rows, rngs: Objects, fixed: Batch | None) -> None:
        super().reset(rows, rngs, fixed)
        self._obs[rows], self._steps[rows] = 0, 0
        if fixed is None and isinstance(self.source, RicianSource):
            turns = uniforms(self._rngs[rows], (self.scenario.n_users, 1, 1))
            self.channel[rows] *= np.exp(2j * np.pi * turns)

    def _seeded(self, row: int) -> None:
        """The episode's noise is drawn first, so it does not depend on where channels come from."""
        noise = self._noise[row].view(float)
        self._rngs[row].standard_normal(out=noise)
        noise *= (self.pilots.noise / 2) ** 0.5

    def advance(self, rows: Rows = ALL) -> None:
        """The channel lasts for the episode."""

    def apply(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        step = +self._steps[rows]  # A copy, and the quickest one.
        self._obs[rows, -1], self._steps[rows] = self._progress[step], step + 1
        probing = step < self.pilots.n_pilots
        probes = np.count_nonzero(probing)
        if not probes:
            return super().apply(actions, rows)
        reward, terms = np.zeros(step.shape), self.blank_terms(*step.shape)
        if probes == probing.size:
            self._probe(actions, rows if isinstance(rows, int) else self._links[rows], step)
        else:  # The links are out of step with each other.
            links = self._links[rows]
            self._probe(actions[probing], links[probing], step[probing])
            reward[~probing], served = super().apply(actions[~probing], links[~probing])
            for name, term in served.items():
                terms[name][~probing] = term
        return reward, terms

    def observe(self, rows: Rows | int = ALL) -> Real:
        return self._obs[rows].copy()

    def _probe(self, actions: Real, rows: Rows | int, step: np.ndarray) -> None:
        M = self.scenario.n_elements
        f = self.task.impairments.realise(onto_disc(actions[..., : 2 * M].view(complex)))
        y = received(self._history[0, rows], f) * self._amplitude + self._noise[rows, step]
        self.f[rows] = self._probes[rows, step, :M] = f
        self._probes[rows, step, M:] = y.reshape(*f.shape[:-1], -1)


def _fitted_prior(task: Task, stated: Collection[str]) -> Pilots:
    """Fit what the user has left open of the prior to the training part of their channels."""
    scenario, pilots = task.scenario, pilots_of(task)
    unset = [name for name in PRIOR if getattr(pilots, name) is None]
    if unset and task.channel_model is not None:
        H = first_slots(task.channel_model, scenario, MODEL_DRAWS, split_seed("train", 0))
    elif unset and task.channels is not None and len(task.channels) >= 3:
        rows = split_rows(len(task.channels))[0]
        H = task.channels[rows[:: 1 + len(rows) // MOST_FITTED]]
    else:
        return pilots
    fitted: Options = {
        "prior_gain_db": fitted_gain_db(single_hop(H)),
        "prior_rician_factor": fitted_rician_factor(scenario, single_hop(H)),
    }
    own = {name: "scenario" if set(PRIOR[name]) & set(stated) else fitted[name] for name in unset}
    return pilots.replace(**own)


def _warn_of_a_wrong_level(expected: Scenario, H: Complex) -> None:
    """Every method that rests on the prior fails if the channels' power is outside it."""
    level_db = 10 * np.log10(np.median(np.square(np.abs(H)).mean((-2, -1))) + 1e-300)
    near, far = 10 * np.log10(expected.path_gain(np.array(expected.distance_m)))
    if not far - 2 < level_db < near + 2:
        message = (
            f"the posterior expects gains of {far:.0f} to {near:.0f} dB, but these channels "
            f"have about {level_db:.0f}; set prior_gain_db to their range, or the baselines "
            "will be too weak"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
