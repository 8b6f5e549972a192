"""Cheaper calls from the scheduler into Python.

At every call GNU Radio makes a new thread state, which maps and unmaps memory, and defines a class
for each buffer. That takes longer than most of our blocks' own work.
"""

import ctypes
import threading
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_held = threading.local()


def hold_thread_state() -> None:
    """Keep this thread's state between calls, until `release_thread_state`."""
    if not hasattr(_held, "token"):
        _held.token = ctypes.pythonapi.PyGILState_Ensure()


def release_thread_state() -> None:
    if hasattr(_held, "token"):
        ctypes.pythonapi.PyGILState_Release(vars(_held).pop("token"))


def as_arrays(signature: Any, capsules: Sequence[Any], counts: Sequence[int]) -> list[np.ndarray]:
    arrays = []
    for port, kind in enumerate(signature.port_types(len(capsules))):
        interface = {
            "data": (_address(capsules[port], None), False),
            "typestr": kind.base.str,
            "shape": (counts[port], *kind.shape),
            "version": 3,
        }
        arrays.append(np.asarray(SimpleNamespace(__array_interface__=interface)))
    return arrays
