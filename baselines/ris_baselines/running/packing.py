"""Jobs packed for a cluster, such that a large array which many of them hold is sent once."""

import io
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import numpy as np

LARGE_BYTES = 2**16


class JobPacker:
    """Pickles jobs without their large arrays and byte strings.

    Args:
        send: Puts bytes on the cluster, and returns their handle.
    """

    def __init__(self, send: Callable[[bytes], object]) -> None:
        self._send = send
        # Each value is kept beside its handle, so that no other can take over its address.
        self._sent: dict[object, tuple[object, object]] = {}

    def pack(self, job: object) -> tuple[bytes, list[object]]:
        """Return the job's pickle, and the handles of what `unpack` needs beside it."""
        handles: list[object] = []

        def reference_to(value: Any) -> object:
            key: object
            if isinstance(value, bytes) and len(value) >= LARGE_BYTES:
                key, layout = id(value), None
            elif (
                isinstance(value, np.ndarray)
                and value.dtype.kind in "cfiu"
                and value.nbytes >= LARGE_BYTES
            ):
                layout = value.dtype.str, value.shape
                key = value.ctypes.data, value.strides, layout
            else:
                return None
            if key not in self._sent:
                self._sent[key] = self._send(value.tobytes() if layout else value), value
            handles.append(self._sent[key][0])
            return len(handles) - 1, layout

        class Pickler(cloudpickle.Pickler):
            persistent_id = staticmethod(reference_to)

        file = io.BytesIO()
        Pickler(file).dump(job)
        return file.getvalue(), handles


def unpack(pickled: bytes, large: Sequence[np.ndarray]) -> Any:
    """Return a packed job, given the bytes behind its handles as arrays."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, reference: Any) -> Any:
            place, layout = reference
            return (
                large[place].view(layout[0]).reshape(layout[1]) if layout else bytes(large[place])
            )

    return Unpickler(io.BytesIO(pickled)).load()
