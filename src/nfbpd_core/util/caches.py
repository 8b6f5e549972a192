"""Caches that threads can share."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Derived(Generic[Key, Value]):
    """A function's result for each object, for as long as that object lives.

    The result must not refer to the object, or it would keep it alive.
    """

    def __init__(self, build: Callable[[Key], Value]) -> None:
        self._build, self._values = build, WeakKeyDictionary[Key, Value]()

    def __call__(self, key: Key) -> Value:
        value = self._values.get(key)
        return self._values.setdefault(key, self._build(key)) if value is None else value


class Recent(Generic[Key, Value]):
    """A mapping that keeps its most recently used entries."""

    def __init__(self, size: int) -> None:
        self._size, self._values, self._lock = size, OrderedDict[Key, Value](), threading.Lock()

    def get(self, key: Key) -> Value | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: Key, value: Value) -> None:
        with self._lock:
            self._values[key] = value
            self._values.move_to_end(key)
            if len(self._values) > self._size:
                self._values.popitem(last=False)
