"""The transmissive RIS problem and its Gymnasium environments, which this import registers."""

import gymnasium

from ris_gym.by_task import (
    complete_design,
    decode_action,
    decode_feedback,
    decode_observation,
    encode_action,
    encode_observation,
    sample_channels,
    served_rate,
    sinr,
    sum_rate,
)
from ris_gym.feeds import Feeds
from ris_gym.files.channels import load_channels, save_channels
from ris_gym.impairments import Impairments
from ris_gym.mobility import Mobility
from ris_gym.physics.cascade import Cascade
from ris_gym.physics.link import Design
from ris_gym.physics.precoding import PrecodedDesign
from ris_gym.pilots import Pilots
from ris_gym.problems import PROBLEMS
from ris_gym.problems.pilot_codec import decode_probes
from ris_gym.scenario import Scenario
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.moved import keep_old_paths
from ris_gym.task import Task
from ris_gym.version import __version__
from ris_gym.viewer.animation import save_animation
from ris_gym.wrappers import (
    Beamspace,
    DiscretePhases,
    Posterior,
    RisOnlyAction,
    VectorRisOnlyAction,
)

__all__ = [
    "Beamspace",
    "Cascade",
    "Design",
    "DiscretePhases",
    "Feeds",
    "Impairments",
    "InputError",
    "InputWarning",
    "Mobility",
    "Pilots",
    "Posterior",
    "PrecodedDesign",
    "RisOnlyAction",
    "Scenario",
    "Task",
    "VectorRisOnlyAction",
    "__version__",
    "complete_design",
    "decode_action",
    "decode_feedback",
    "decode_observation",
    "decode_probes",
    "encode_action",
    "encode_observation",
    "load_channels",
    "sample_channels",
    "save_animation",
    "save_channels",
    "served_rate",
    "sinr",
    "sum_rate",
]

for _problem in PROBLEMS.values():
    gymnasium.register(
        _problem.env_id,
        entry_point=_problem.entry_point,
        vector_entry_point=_problem.vector_entry_point,
        max_episode_steps=_problem.time_limit,
    )
keep_old_paths(__name__, {"errors": "support.errors", "link": "physics.link"})
