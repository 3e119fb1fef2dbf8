"""TransRISPilot-v0: probe for a channel that is never shown, and then serve its users once."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from ris_gym import spaces
from ris_gym.physics import link
from ris_gym.physics.cascade import Batch, single_hop
from ris_gym.physics.own_model import first_slots
from ris_gym.physics.prior_fit import fitted_gain_db, fitted_rician_factor
from ris_gym.physics.reward import Terms, served_terms
from ris_gym.physics.sources import RicianSource, uniforms
from ris_gym.pilots import PRIOR, Pilots, expected_scenario
from ris_gym.problems.pilot_codec import PilotCodec, observation_size, pilots_of
from ris_gym.problems.problem import Problem
from ris_gym.problems.setup import Setup
from ris_gym.problems.simulator import Simulator, given_source
from ris_gym.problems.static import STATIC
from ris_gym.scenario import Scenario
from ris_gym.support import limits
from ris_gym.support.arrays import ALL, Bool, Complex, Objects, Real, Rows
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.seeds import split_rows, split_seed
from ris_gym.support.settings import Options

MOST_FITTED, MODEL_DRAWS = 1000, 100


class Probing(Simulator):
    """An episode has one channel. Nothing that it shows depends on that but through the probes."""

    def __init__(self, setup: Setup, links: int) -> None:
        source = given_source(setup, links) or RicianSource(setup.scenario, links, slots_ahead=1)
        super().__init__(setup, links, source)
        (K, N, M), self.pilots = self.scenario.channel_shape, pilots_of(setup)
        count = self.pilots.n_pilots
        limits.check_bytes((links, count, M + K * N))
        self._obs = np.zeros((links, observation_size(setup)), np.float32)
        self._probes = self._obs[:, :-1].view(np.complex64).reshape(links, count, -1)
        self._noise = np.zeros((links, count, K, N), complex)
        self._steps = np.zeros(links, int)
        self._progress = np.minimum(np.arange(1, count + 2) / count, 1)
        self._links = np.arange(links)
        self._amplitude = np.sqrt(self.scenario.transmit_snr)[:, None]
        self._weights = np.ones(K)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)  # A copy's `_probes` must be a view of its own `_obs` again.
        self._probes = self._obs[:, :-1].view(np.complex64).reshape(self._probes.shape)

    @property
    def observed(self) -> Complex:
        return PilotCodec().decode_observation(self.setup, self._obs)

    def finished(self, rows: Rows | int = ALL) -> Bool:
        return self._steps[rows] > self.pilots.n_pilots

    def reset(self, rows: Rows, rngs: Objects, held: Batch | None) -> None:
        super().reset(rows, rngs, held)
        self._obs[rows], self._steps[rows] = 0, 0
        if held is None and isinstance(self.source, RicianSource):
            turns = uniforms(self._rngs[rows], (len(self._weights), 1, 1))
            self.channel[rows] *= np.exp(2j * np.pi * turns)

    def _seeded(self, row: int, seed: int) -> None:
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
            return self._serve(actions, rows)
        terms: Any = self.blank_terms(*step.shape)
        if probes == probing.size:
            self._probe(actions, rows if isinstance(rows, int) else self._links[rows], step)
        else:  # The links are out of step with each other.
            links = self._links[rows]
            self._probe(actions[probing], links[probing], step[probing])
            for name, term in self._serve(actions[~probing], links[~probing])[1].items():
                terms[name][~probing] = term
        return terms["sum_rate"] - terms["penalty"], terms

    def observe(self, rows: Rows | int = ALL) -> Real:
        return self._obs[rows].copy()

    def _probe(self, actions: Real, rows: Rows | int, step: np.ndarray) -> None:
        M = self.scenario.n_elements
        f = self.setup.impairments.realise(spaces.onto_disc(actions[..., : 2 * M].view(complex)))
        y = link.received(self._history[0, rows], f) * self._amplitude + self._noise[rows, step]
        self.f[rows] = self._probes[rows, step, :M] = f
        self._probes[rows, step, M:] = y.reshape(*f.shape[:-1], -1)

    def _serve(self, actions: Real, rows: Rows | int) -> tuple[Real, Terms]:
        f, shares, w = spaces.split_action(self.scenario, actions)
        f = self.setup.impairments.realise(f)
        gains = link.combined_gains(self._history[0, rows], f, w) * self.scenario.transmit_snr
        sinr = link.shared_beam_sinr(gains, shares)
        self.f[rows], self.sinr[rows] = f, sinr
        terms = served_terms(self.scenario.sinr_threshold, sinr, self._weights)
        return terms["sum_rate"] - terms["penalty"], terms


def _check(setup: Setup) -> None:
    if setup.qos_penalty is not None:
        raise InputError("this env's reward pays nothing without the QoS, so drop qos_penalty")
    if setup.impairments.estimation_error:
        raise InputError("this env shows no estimate, so drop estimation_error; set pilot_gain_db")
    if setup.channels is not None:
        expected = expected_scenario(setup.scenario, pilots_of(setup))
        _warn_of_a_wrong_level(expected, single_hop(setup.channels[:MOST_FITTED]))


def _with_fitted_prior(setup: Setup, stated: Collection[str]) -> Options:
    """Fit what the user has left open of the prior to the training part of their channels."""
    scenario, pilots = setup.scenario, pilots_of(setup)
    unset = [name for name in PRIOR if getattr(pilots, name) is None]
    if unset and setup.channel_model is not None:
        H = first_slots(setup.channel_model, scenario, MODEL_DRAWS, split_seed("train", 0))
    elif unset and setup.channels is not None and len(setup.channels) >= 3:
        rows = split_rows(len(setup.channels))[0]
        H = setup.channels[rows[:: 1 + len(rows) // MOST_FITTED]]
    else:
        return {}
    fitted: Options = {
        "prior_gain_db": fitted_gain_db(single_hop(H)),
        "prior_rician_factor": fitted_rician_factor(scenario, single_hop(H)),
    }
    own = {name: "scenario" if set(PRIOR[name]) & set(stated) else fitted[name] for name in unset}
    return {"pilots": pilots.replace(**own)}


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


PILOT = Problem(
    "TransRISPilot-v0",
    entry_point="ris_gym.env:TransRISPilotEnv",
    vector_entry_point="ris_gym.vector:TransRISPilotVectorEnv",
    slots=1,
    observation_size=observation_size,
    action_size=STATIC.action_size,
    codec=PilotCodec(),
    simulator=Probing,
    own_settings={"pilots": Pilots},
    fit=_with_fitted_prior,
    check=_check,
    probes=lambda setup: pilots_of(setup).n_pilots,
)
