"""One file with all that a run needs to carry on, so that it is whole or absent."""

import json
import warnings
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ris_agents.runs import PROGRESS, Run
from ris_agents.training.trainer import Trainer
from ris_gym.storage.output import write_csv
from ris_gym.support.errors import InputError, InputWarning
from ris_gym.support.paths import reading

NAME = "checkpoint"


@dataclass
class History:
    """The metrics of each validation, and the best weights so far."""

    rows: list[dict[str, float]] = field(default_factory=list)
    best: dict[str, Tensor] = field(default_factory=dict)


def save(run: Run, trainer: Trainer, history: History) -> None:
    """Write the checkpoint, then the files that follow from it."""
    tensors = {f"state/{name}": value for name, value in trainer.state.items()}
    tensors |= {f"best/{name}": value for name, value in history.best.items()}
    for number, optimiser in enumerate(trainer.optimisers):
        for index, moments in optimiser.state_dict()["state"].items():
            tensors |= {f"optimiser{number}/{index}/{key}": each for key, each in moments.items()}
    tensors["rows"] = torch.frombuffer(
        bytearray(json.dumps(history.rows).encode()), dtype=torch.uint8
    )
    run.write_tensors(NAME, tensors)
    run.write_tensors("best", history.best)
    run.write_tensors("last", trainer.actor.state_dict())
    columns = list({name: None for row in history.rows for name in row})
    try:
        write_csv(run.folder / PROGRESS, columns, history.rows)
    except InputError as error:
        if not isinstance(error.__cause__, PermissionError):
            raise
        message = (
            f"{run.folder / PROGRESS} cannot be updated, perhaps because Excel has it open. "
            "Nothing is lost: once it is closed, the next validation or --resume writes all rows"
        )
        warnings.warn(message, InputWarning, stacklevel=1)


def restore(run: Run, trainer: Trainer) -> History:
    """Put the trainer back as it was at the last checkpoint, if there is one."""
    if not run.tensors_path(NAME).exists():
        return History()
    tensors = run.read_tensors(NAME)

    def under(prefix: str) -> dict[str, Tensor]:
        return {key[len(prefix) :]: tensors[key] for key in tensors if key.startswith(prefix)}

    with reading(run.tensors_path(NAME)):
        for name, value in trainer.state.items():
            value.copy_(tensors[f"state/{name}"])
        for number, optimiser in enumerate(trainer.optimisers):
            moments: dict[int, dict[str, Tensor]] = {}
            for key, value in under(f"optimiser{number}/").items():
                index, name = key.split("/")
                moments.setdefault(int(index), {})[name] = value
            optimiser.load_state_dict(optimiser.state_dict() | {"state": moments})
        return History(json.loads(tensors["rows"].numpy().tobytes()), under("best/"))
