"""A user's estimator, wherever ours run. docs/own-estimator.md describes the interface."""

import contextlib
import copy
import functools
import importlib
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config import SystemConfig, user_config
from ..estimate import Estimate, plain_fields
from ..model.combiner import combiner_cycle
from ..util import checks
from ..util.caches import Recent

Factory = Callable[[SystemConfig, np.ndarray], Any]

_SPARE_INSTANCES = 4  # beyond one for each combiner of the cycle


@dataclass(frozen=True)
class Named:
    """The factory that `package.module:Name` names. It is imported only when it is needed."""

    name: str

    def __post_init__(self) -> None:
        module, _, member = self.name.partition(":")
        if module.endswith(".py") or not all(
            map(str.isidentifier, f"{module}.{member}".split("."))
        ):
            raise ValueError(
                f"method {self.name!r} must have the form package.module:Name, "
                "as mine:Ridge has for a class in mine.py"
            )

    def __call__(self, config: SystemConfig, combiner: np.ndarray) -> Any:
        return self.load()(config, combiner)

    def load(self) -> Factory:
        module, _, member = self.name.partition(":")
        if os.getcwd() not in sys.path:  # last, so that no file there replaces a library
            sys.path.append(os.getcwd())
        with self.explained():
            found: Any = functools.reduce(
                getattr, member.split("."), importlib.import_module(module)
            )
        if not callable(found):
            raise ValueError(f"{self.name} is neither a class nor a function")
        return found

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        """Turn any exception into one line, with the last place that it passed in the package."""
        try:
            yield
        except (Exception, SystemExit) as error:
            package, place = self.name.partition(":")[0].partition(".")[0], ""
            for frame, line in traceback.walk_tb(error.__traceback__):
                if frame.f_globals.get("__name__", "").partition(".")[0] == package:
                    place = f" at {frame.f_code.co_filename}:{line}, in {frame.f_code.co_name}"
            cause = " ".join(str(error).split())
            if isinstance(error, ModuleNotFoundError) and not place:
                cause += "; it must be installed, in this folder, or on PYTHONPATH"
            raise ValueError(
                f"{self.name} raised {type(error).__name__}{place}: {cause}"
            ) from error


def already_built(made: Any, built_for: np.ndarray) -> Factory:
    """The factory of one object. It serves a frame with lost slots, but no other combiner."""

    def factory(_: SystemConfig, combiner: np.ndarray) -> Any:
        present = combiner.any(axis=(1, 2))
        if not np.array_equal(combiner[present], built_for[present]):
            raise ValueError(
                "the combiner changes, so `estimate` must have the parameter `combiner`"
            )
        return made

    return factory


class _Instance:
    """One of the user's objects, and which arguments its `estimate` takes."""

    def __init__(self, made: Any) -> None:
        self._estimate = made.estimate
        names: Container[str] = ()
        with contextlib.suppress(ValueError):  # an extension may have no signature
            names = inspect.signature(made.estimate).parameters
        self.takes_present = "present" in names
        self.takes_combiner = "combiner" in names

    def __call__(self, frame: np.ndarray, present: np.ndarray, combiner: np.ndarray) -> Any:
        keywords = {"present": present} if self.takes_present else {}
        if self.takes_combiner:
            keywords["combiner"] = combiner.copy()
        return self._estimate(frame, **keywords)


class OwnEstimator:
    """What a factory makes, behind the whole `Estimator` protocol.

    An `estimate` that takes only observations is right for only the combiner that it was built
    with. So another instance is built for a frame's own combiner, in which a lost slot has rows of
    zeros.
    """

    _own: _Instance | None

    def __init__(self, factory: Factory, config: SystemConfig, combiner: Any) -> None:
        self._factory = factory
        self._system = config
        self._guard = factory.explained if isinstance(factory, Named) else contextlib.nullcontext
        self._name = factory.name if isinstance(factory, Named) else "the estimator"
        cycle = combiner_cycle(config, combiner)
        self.combiner, self._kept = cycle[0], len(cycle) + _SPARE_INSTANCES
        self._begin(0)
        # A failure shows now, and the first user need not wait for a model to load.
        self._unused = {self.config: self._build(self.combiner)}

    def clone(self) -> "OwnEstimator":
        return self.for_user(0)

    def for_user(self, user: int) -> "OwnEstimator":
        twin = copy.copy(self)
        twin._begin(user)
        return twin

    def estimate(
        self, observations: np.ndarray, present: np.ndarray | None = None, combiner: Any = None
    ) -> Estimate:
        present = np.ones(len(observations), bool) if present is None else present
        own = self._own = (
            self._own or self._unused.pop(self.config, None) or self._build(self.combiner)
        )
        observations = observations.copy()  # a recorder may have yet to write them
        if not (own.takes_present or present.all()):
            observations[~present] = 0
            whole = self.combiner if combiner is None else combiner
            combiner = whole * present[:, None, None]
        if combiner is not None and not own.takes_combiner:
            own = self._built_for(combiner)
        with self._guard():
            result = own(observations, present, self.combiner if combiner is None else combiner)
        return self._checked(result, int(np.count_nonzero(present)))

    def _begin(self, user: int) -> None:
        self.config = user_config(self._system, user)
        self._own = None
        self._others = Recent[bytes, _Instance](self._kept)

    def _build(self, combiner: np.ndarray) -> _Instance:
        factory = self._factory.load() if isinstance(self._factory, Named) else self._factory
        with self._guard():
            return _Instance(factory(self.config, combiner.copy()))

    def _built_for(self, combiner: np.ndarray) -> _Instance:
        if not (found := self._others.get(key := combiner.tobytes())):
            self._others.put(key, found := self._build(combiner))
        return found

    def _checked(self, result: Any, slots: int) -> Estimate:
        with self._guard():  # a tensor, say, may refuse
            channel = np.asarray(getattr(result, "channel", result))
        shape = self.config.channel_shape
        if channel.shape != shape or channel.dtype.kind not in "iufc":
            came = checks.dimensions(channel.shape) + f" {channel.dtype}"
            raise ValueError(
                f"{self._name} returned {came if channel.ndim else type(result).__name__}, but a "
                f"channel is {checks.dimensions(shape)} complex (num_subcarriers x num_antennas)"
            )
        with np.errstate(over="ignore"):
            channel = np.array(channel, np.complex64, order="C")
        given = result if isinstance(result, Estimate) else Estimate(channel)
        try:
            fields = plain_fields(given)
            used = checks.whole("slots_used", given.slots_used or slots, 0, self.config.num_slots)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self._name} returned an Estimate with a fault in {error}") from None
        fields["poor_fit"] = fields.get("poor_fit", False) or not np.isfinite(channel).all()
        return Estimate(channel, slots_used=used, **fields)
