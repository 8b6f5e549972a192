"""What all users send in each SRS symbol."""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from .carrier import RADIO_FRAMES, SYMBOLS, Carrier
from .resource import Resource
from .sequences import base_sequence


class Comb(NamedTuple):
    """The subcarriers of one sequence in one symbol, and the users who share them."""

    first: int  # among the FFT's subcarriers, in ascending order
    step: int
    length: int
    group: int
    number: int
    users: tuple[int, ...]

    @property
    def bins(self) -> slice:
        return slice(self.first, self.first + self.step * self.length, self.step)

    @property
    def sequence(self) -> np.ndarray:
        """Without a cyclic shift."""
        return _sequence(self.length, self.group, self.number)


class User(NamedTuple):
    handset: int  # the index of its resource
    port: int
    offset: int  # of its comb
    shift: float  # as `Resource.shift_of` gives it


class Pattern:
    """The symbols in which anybody sends are numbered by an *index*, from 0 in radio frame 0.

    Attributes:
        slots, count, samples: the NR slots, the indices and the samples after which it repeats.
        kinds: the different contents that a symbol can have.
        kind_of: (count,): which of them each index has.
    """

    def __init__(self, carrier: Carrier, resources: tuple[Resource, ...]) -> None:
        self.carrier, self.resources = carrier, resources
        self.users = [
            User(handset, port, each.offset_of(port), each.shift_of(port))
            for handset, each in enumerate(resources)
            for port in range(each.ports)
        ]
        self._check_bands()
        frame_slots, numbered = carrier.frame_slots, RADIO_FRAMES * carrier.frame_slots
        periods = (each.repeats_after(frame_slots) for each in resources)
        self.slots = min(math.lcm(carrier.subframe_slots, *periods), numbered)
        symbols = np.arange(SYMBOLS * self.slots)
        self._symbols = symbols[np.any([each.sends_in(symbols) for each in resources], axis=0)]
        self.count, self.samples = len(self._symbols), carrier.start(len(symbols))
        self._numbered = self.count * numbered // self.slots
        columns = [
            np.where(each.sends_in(self._symbols), column, -1)
            for each in resources
            for column in (each.lowest(self._symbols), *each.sequences(self._symbols, frame_slots))
        ]
        rows, firsts, self.kind_of = np.unique(columns, True, True, axis=1)
        self.kind_of = self.kind_of.ravel()
        self.kinds = [
            self._combs(row.reshape(-1, 3).tolist(), int(self._symbols[first]))
            for row, first in zip(rows.T, firsts, strict=True)
        ]

    def symbol(self, index: Any) -> Any:
        """Counted from radio frame 0, for an index or an array of them."""
        periods, within = divmod(index, self.count)
        return periods * self.slots * SYMBOLS + self._symbols[within]

    def body(self, index: Any) -> Any:
        return self.carrier.body(self.symbol(index))

    def index_from(self, symbol: int) -> int:
        """The first at or after this symbol."""
        periods, within = divmod(symbol, self.slots * SYMBOLS)
        return periods * self.count + int(np.searchsorted(self._symbols, within))

    def index_after(self, sample: int) -> int:
        """The first whose body begins at or after this sample."""
        per_subframe = SYMBOLS * self.carrier.subframe_slots
        index = self.index_from(sample * per_subframe // self.carrier.start(per_subframe) - 1)
        return next(each for each in itertools.count(index) if self.body(each) >= sample)

    def kind(self, index: Any) -> Any:
        """Frequency hopping begins again with the radio frames' numbers."""
        return self.kind_of[index % self._numbered % self.count]

    def combs(self, index: int) -> tuple[Comb, ...]:
        return self.kinds[self.kind(index)]

    def handsets(self, combs: tuple[Comb, ...]) -> list[int]:
        """Those that send on these, in order."""
        return sorted({self.users[user].handset for comb in combs for user in comb.users})

    def shifted(self, user: int, length: int) -> np.ndarray:
        """The factors of a user's cyclic shift."""
        return _ramp(self.users[user].shift, length)

    def name(self, user: int) -> str:
        return f"user {user} (srs {self.users[user].handset}, port {self.users[user].port})"

    @functools.cached_property
    def delay_span(self) -> float:
        """The samples of delay that the prefix and the cyclic shifts leave to every user."""
        span = float(self.carrier.prefix)
        for comb in itertools.chain(*self.kinds):
            shifts = sorted(self.users[user].shift for user in comb.users)
            span = min(
                span, np.diff([*shifts, shifts[0] + 1]).min() * self.carrier.size / comb.step
            )
        return span

    def _check_bands(self) -> None:
        for index, each in enumerate(self.resources):
            if each.n_shift + each.blocks(0) > self.carrier.resource_blocks:
                raise ValueError(
                    f"srs {index}: c_srs {each.c_srs} spans {each.blocks(0)} resource blocks from "
                    f"n_shift {each.n_shift}, but nr_resource_blocks is "
                    f"{self.carrier.resource_blocks}"
                )

    def _combs(self, sent: list[list[int]], symbol: int) -> tuple[Comb, ...]:
        """From each resource's lowest subcarrier, group and number, or -1 where it is silent."""
        shared: dict[Comb, list[int]] = {}
        for index, user in enumerate(self.users):
            (lowest, group, number), own = sent[user.handset], self.resources[user.handset]
            if lowest >= 0:
                first = self.carrier.lowest + lowest + user.offset
                shared.setdefault(Comb(first, own.comb, own.length, group, number, ()), []).append(
                    index
                )
        combs = tuple(comb._replace(users=tuple(users)) for comb, users in shared.items())
        for one, other in itertools.combinations(combs, 2):
            ends = [each.bins.stop - each.step for each in (one, other)]
            is_on_comb = (one.first - other.first) % min(one.step, other.step) == 0
            if is_on_comb and max(one.first, other.first) <= min(ends):
                self._refuse(one.users[0], other.users[0], symbol, "with other sequences or bands")
        for comb in combs:
            for a, b in itertools.combinations(comb.users, 2):
                if self.users[a].shift == self.users[b].shift:
                    self._refuse(a, b, symbol, "with the same cyclic shift")
        return combs

    def _refuse(self, one: int, other: int, symbol: int, how: str) -> None:
        raise ValueError(
            f"{self.name(one)} and {self.name(other)} collide in symbol {symbol % SYMBOLS} of NR "
            f"slot {symbol // SYMBOLS}: they share subcarriers, {how}. Give one another "
            "first_symbol, period_offset or comb_offset; or, on the same band and sequence, "
            "another cyclic_shift"
        )


make_pattern = functools.lru_cache(maxsize=16)(Pattern)


@functools.lru_cache(maxsize=256)
def _sequence(length: int, group: int, number: int) -> np.ndarray:
    return base_sequence(length, group, number).astype(np.complex64)


@functools.lru_cache(maxsize=256)
def _ramp(cycles: float, length: int) -> np.ndarray:
    return np.asarray(np.exp(2j * np.pi * cycles * np.arange(length)), np.complex64)
