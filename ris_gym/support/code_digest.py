"""A digest of a user's function that follows everything which can change its results."""

import functools
import hashlib
import pickle
import secrets
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from ris_gym.support.user_code import INSTALLED

CLASS_PARTS = ("__dict__", "__weakref__", "__dataclass_fields__", "__dataclass_params__")


def code_digest(function: object) -> str:
    """Hash its code, defaults and closure, the globals that it names, and so on through those.

    Installed libraries count by name and version. If some part cannot be read, the digest is
    random, so that no stored result is found.
    """
    try:
        return hashlib.sha256(repr(list(_parts(function, (), {}))).encode()).hexdigest()
    except Exception:  # Pickling runs the user's code, which may raise anything.
        return secrets.token_hex(32)


def _parts(value: Any, names: tuple[str, ...], seen: dict[Any, Any]) -> Iterator[object]:
    """Yield a value's content. Of a user's module, only the attributes in `names` count."""
    if isinstance(value, str | bytes | int | float | complex | None):
        yield value
        return
    key = id(value), names if isinstance(value, ModuleType) else ()
    if key in seen:
        yield list(seen).index(key)
        return
    seen[key] = value  # Kept, so that no other object gets its id.
    yield type(value).__qualname__
    if isinstance(value, FunctionType):
        names = tuple(_names(value.__code__))
    for part in _members(value, names):
        yield from _parts(part, names, seen)
    yield ()


def _members(value: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(value, FunctionType):
        closure = [cell.cell_contents for cell in value.__closure__ or ()]
        own = [value.__defaults__, value.__kwdefaults__, closure, vars(value)]
        if library := _library(value.__module__):
            return [library, value.__qualname__, *own]
        imported = [sys.modules[name] for name in names if name in sys.modules]
        named = {name: value.__globals__[name] for name in names if name in value.__globals__}
        return [value.__code__, *own, named, *(m for m in imported if not _library(m.__name__))]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, ModuleType):
        return [_library(value.__name__) or {n: vars(value)[n] for n in names if n in vars(value)}]
    if isinstance(value, type):
        if library := _library(value.__module__):
            return [library, value.__qualname__]
        return [value.__bases__, {n: v for n, v in vars(value).items() if n not in CLASS_PARTS}]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, dict):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value) if isinstance(value, list | tuple) else sorted(value, key=repr)
    if _library(type(value).__module__):
        return [pickle.dumps(value)]
    return [type(value), value.__getstate__()]


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _library(module: str | None) -> str:
    """Return an installed module's name and version, or "" for a module of the user's."""
    top = (module or "").split(".")[0]
    package = sys.modules.get(top)
    file = getattr(package, "__file__", None) or ""
    if top != "__main__" and (top in sys.stdlib_module_names or file.startswith(INSTALLED)):
        return f"{module} {getattr(package, '__version__', '')}"
    return ""
