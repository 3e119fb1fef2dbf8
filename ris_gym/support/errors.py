"""The error and the warning for input that the user can put right."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """Bad input. The message is one line that names the cause and the fix."""


class KeywordError(InputError, TypeError):
    """An unknown keyword. Libraries that probe an env for an option look for this TypeError."""


class InputWarning(UserWarning):
    """Input that is valid but probably not what was meant."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `choices`, suggesting the nearest one."""
    choices = list(choices)
    if len(str(name)) > 100:
        name = f"{str(name)[:100]}..."
    spelled = {choice.lower(): choice for choice in choices}
    nearest = [spelled[each] for each in difflib.get_close_matches(str(name).lower(), spelled, n=1)]
    fix = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(choices)}"
    return InputError(f"unknown {kind} {name!r}; {fix}")


def check_names(names: Iterable[str], choices: Collection[str], kind: str = "setting") -> None:
    """Refuse the first of `names` that is not among `choices`."""
    for name in names:
        if name not in choices:
            raise unknown(kind, name, choices)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put `source`, such as a file name, in front of any `InputError` from the block."""
    try:
        yield
    except InputError as error:
        if source is None or str(error).startswith(f"{source}: "):
            raise
        raise type(error)(f"{source}: {error}") from error


def check_shape(name: str, array: Any, shape: tuple[int, ...]) -> None:
    """Refuse an array whose last axes are not `shape`."""
    if array.shape[-len(shape) :] != shape:
        wanted = ", ".join(map(str, shape))
        raise InputError(
            f"{name} has shape {tuple(array.shape)}, but the scenario needs [..., {wanted}]"
        )
