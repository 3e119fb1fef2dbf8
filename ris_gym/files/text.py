"""Opening an input file, and decoding text however an editor or a spreadsheet saved it."""

import codecs
import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ris_gym.support.errors import InputError, naming

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
UNDECODED = "\N{REPLACEMENT CHARACTER}"
MINUS = re.compile("[\N{MINUS SIGN}\N{EN DASH}](?=[ 0-9.,])")
SPACES = re.compile("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}]")
INVISIBLE = re.compile("[\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}\x1a]")


def unambiguous(path: Path) -> str:
    """Return a path such that it cannot be taken for a name or an option."""
    plain = path.is_absolute() or (len(path.parts) > 1 and str(path)[0] not in "-~")
    return str(path) if plain else f".{os.sep}{path}"


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any failure to read `path` in the block into one line that names the file."""
    with naming(path):
        try:
            if not path.is_file():
                cause = "this is a folder, not a file" if path.is_dir() else "no such file"
                raise InputError(f"{cause}; check the path")
            if not path.stat().st_size:
                raise InputError("the file is empty; save it again")
            yield
        except (InputError, Warning):
            raise
        except PermissionError as error:
            raise InputError("permission denied; make the file readable") from error
        except Exception as error:
            raise InputError(_cause(error)) from error


def _cause(error: Exception) -> str:
    words = " ".join(str(error).split())[:120] or type(error).__name__
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return f"there is not enough memory for it ({words}); save a part, or use a larger machine"
    if isinstance(error, RecursionError):
        return "its contents nest too deeply; save them flat"
    if isinstance(error, ImportError):
        return f"it needs a module that is not here ({words}); install that"
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return f"the system cannot read it ({words}); check that, and try again"
    # Each parser has its own errors for a damaged file.
    return f"the file is truncated, damaged or of another type ({words}); save it again"


def read_text(path: Path, max_bytes: int) -> str:
    """Return a file's text with plain newlines, spaces and minus signs.

    Bytes of a legacy code page become `UNDECODED`, which does no harm in a title or a comment.
    """
    if path.stat().st_size > max_bytes:
        raise InputError(f"a text file of this kind may hold at most {max_bytes // 2**20:,} MiB")
    data = path.read_bytes()
    if data.isascii() and not any(byte in data for byte in (b"\0", b"\x1a", b"\r\r")):
        return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").decode()
    encoding = next((name for mark, name in MARKS.items() if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = re.sub("\r+\n?", "\n", data.decode(encoding, errors="replace"))
    return MINUS.sub("-", SPACES.sub(" ", INVISIBLE.sub("", text)))
