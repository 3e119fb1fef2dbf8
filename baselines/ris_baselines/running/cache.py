"""Results that are slow to compute, kept on disk as one JSON file each."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ris_baselines.running import revisions
from ris_gym.channels.cascade import Batch, Cascade
from ris_gym.storage.output import write_json
from ris_gym.storage.versions import KEY, read_versioned_json
from ris_gym.support.errors import InputError, InputWarning

Result = TypeVar("Result")
FORMAT_VERSION = 1
_HANDED: ContextVar[Path | None] = ContextVar("cache", default=None)


def cache_folder() -> Path:
    """Return $RIS_GYM_CACHE, or else ris-gym in the user's cache folder."""
    if handed := _HANDED.get():
        return handed
    base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("RIS_GYM_CACHE") or base / "ris-gym")


def with_folder(folder: Path, job: Callable[[], Result]) -> Result:
    """Run a job on its caller's cache. A worker's own environment may be older."""
    token = _HANDED.set(folder)
    try:
        return job()
    finally:
        _HANDED.reset(token)


def digest(recipe: Sequence[Any], channels: Batch | None = None) -> str:
    """Return a key for a result of a recipe, which is a method's name and then JSON settings."""
    return key_of(recipe, channels, revisions.CACHED.get(recipe[0], 1))


def key_of(recipe: Sequence[Any], channels: Batch | None = None, revision: int = 1) -> str:
    """Return the key at one revision. A sweep's job keeps its first, and records the later ones."""
    named = [revisions.ALL, recipe, *([revision] if revision > 1 else [])]
    hashed = hashlib.sha256(json.dumps(named, sort_keys=True).encode())
    hops = [channels.H, channels.T, channels.D] if isinstance(channels, Cascade) else [channels]
    for hop in (hop for hop in hops if hop is not None):
        hashed.update(np.ascontiguousarray(hop, complex).data)
    return hashed.hexdigest()[:32]


def fetch(key: str, parse: Callable[[Any], Result]) -> Result | None:
    """Return the stored result, or None if it is missing, from a newer release or fails `parse`."""
    try:
        return parse(read_versioned_json(_path(key), FORMAT_VERSION)["result"])
    except (ValueError, TypeError, LookupError):
        return None


def store(key: str, result: Mapping[str, object]) -> None:
    """Keep a result. A cache that cannot be written costs time only, so it is a warning."""
    try:
        write_json(_path(key), {KEY: FORMAT_VERSION, "result": result})
    except InputError:
        message = f"{cache_folder()}: cannot write the cache; set RIS_GYM_CACHE to another folder"
        warnings.warn(message, InputWarning, stacklevel=1)


def _path(key: str) -> Path:
    return cache_folder() / key[:2] / f"{key}.json"
