"""Checks of single values. Each returns the value in its plain type or raises ValueError."""

import difflib
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def whole(name: str, value: Any, low: int, high: int = 2**63 - 1) -> int:
    integral = isinstance(value, numbers.Real) and math.isfinite(value) and value == int(value)  # type: ignore[call-overload]
    if isinstance(value, bool) or not integral or not low <= value <= high:
        span = f"from {low} to {high}" if high < 2**63 - 1 else f"of at least {low}"
        raise ValueError(f"{name} is {value!r}, but must be a whole number {span}")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} is {value!r}, but must be a finite number")
    if not low <= float(value) <= high:
        span = f"from {low:g} to {high:g}" if high < math.inf else f"at least {low:g}"
        raise ValueError(f"{name} is {float(value):g}, but must be {span}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} is {value!r}, but must be above zero")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} is {value!r}, but must be true or false")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(options)}"
    raise ValueError(f"unknown {name} {value!r}; {hint}")


def numeric_array(name: str, value: Any, finite: bool = True) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise ValueError(f"{name} must be an array of numbers, not of {array.dtype}")
    if finite and not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return array


def dimensions(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "a scalar"


def names_code(method: Any) -> bool:
    """Whether a method is a user's package.module:Name, and so would be imported."""
    return isinstance(method, str) and ":" in method
