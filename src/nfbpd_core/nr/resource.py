"""One periodic SRS resource: its parameters, and where it sends what (TS 38.211, 6.4.1.4)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..util import checks
from .carrier import RB_SUBCARRIERS, SYMBOLS
from .sequences import GROUPS, gold_bits
from .tables import BANDWIDTHS

_PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560)
_HOPPINGS = ("neither", "group", "sequence")
_SHIFTS = {2: 8, 4: 12}  # by comb
_TWO_A_GROUP = 72  # the length from which a group has two sequences


@dataclass(frozen=True)
class Resource:
    """docs/srs.md gives each field's name in the standard."""

    ports: int = 1
    symbols: int = 1
    repetition: int = 1
    first_symbol: int = 13
    period_slots: int = 1
    period_offset: int = 0
    comb: int = 2
    comb_offset: int = 0
    cyclic_shift: int = 0
    sequence_id: int = 0
    c_srs: int = 0
    b_srs: int = 0
    b_hop: int = 3
    n_rrc: int = 0
    n_shift: int = 0
    hopping: str = "neither"

    def __post_init__(self) -> None:
        self._one_of("ports", (1, 2, 4))
        self._one_of("symbols", (1, 2, 4))
        self._one_of("repetition", [each for each in (1, 2, 4) if each <= self.symbols])
        self._one_of("period_slots", _PERIODS)
        self._one_of("comb", tuple(_SHIFTS))
        for name, most in {
            "first_symbol": SYMBOLS - self.symbols,
            "period_offset": self.period_slots - 1,
            "comb_offset": self.comb - 1,
            "cyclic_shift": _SHIFTS[self.comb] - 1,
            "sequence_id": 1023,
            "c_srs": len(BANDWIDTHS) - 1,
            "b_srs": 3,
            "b_hop": 3,
            "n_rrc": 67,
            "n_shift": 268,
        }.items():
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 0, most))
        self._one_of("hopping", _HOPPINGS)

    def _one_of(self, name: str, allowed: Sequence[Any]) -> None:
        value = getattr(self, name)
        if isinstance(value, bool) or value not in allowed:
            listed = ", ".join(map(repr, allowed))
            raise ValueError(f"{name} is {value!r}, but must be one of {listed}")
        object.__setattr__(self, name, allowed[allowed.index(value)])

    def blocks(self, level: int) -> int:
        """m_SRS, in resource blocks."""
        return int(BANDWIDTHS[self.c_srs, level])

    @property
    def length(self) -> int:
        """Of a symbol's sequence."""
        return RB_SUBCARRIERS * self.blocks(self.b_srs) // self.comb

    @property
    def hops(self) -> int:
        """The parts in which its band is sounded."""
        return self.blocks(min(self.b_hop, self.b_srs)) // self.blocks(self.b_srs)

    @property
    def band(self) -> range:
        """The grid's subcarriers that all its hops cover."""
        first = int(self._lowest(np.arange(self.hops)).min())
        return range(first, first + self.hops * self.length * self.comb)

    def repeats_after(self, frame_slots: int) -> int:
        """So many NR slots, unless the radio frames' numbers begin again before."""
        occasions = self.hops // math.gcd(self.hops, self.symbols // self.repetition)
        return math.lcm(
            self.period_slots * occasions, 1 if self.hopping == "neither" else frame_slots
        )

    def offset_of(self, port: int) -> int:
        """The port's comb offset."""
        is_apart = self.ports == 4 and port % 2 and 2 * self.cyclic_shift >= _SHIFTS[self.comb]
        return (self.comb_offset + self.comb // 2 * bool(is_apart)) % self.comb

    def shift_of(self, port: int) -> float:
        """The port's cyclic shift, in cycles from one element of the sequence to the next."""
        most = _SHIFTS[self.comb]
        return (self.cyclic_shift + most * port // self.ports) % most / most

    def sends_in(self, symbols: np.ndarray) -> np.ndarray:
        slots, within = np.divmod(symbols - self.first_symbol, SYMBOLS)
        return np.asarray(
            (slots % self.period_slots == self.period_offset) & (within < self.symbols)
        )

    def lowest(self, symbols: np.ndarray) -> np.ndarray:
        """The grid's subcarrier at which the band of each of these symbols begins."""
        slots, within = np.divmod(symbols - self.first_symbol, SYMBOLS)
        occasions = slots // self.period_slots
        return self._lowest((occasions * self.symbols + within) // self.repetition)

    def sequences(self, symbols: np.ndarray, frame_slots: int) -> tuple[np.ndarray, np.ndarray]:
        """Each symbol's group u, and its number v in the group."""
        count, zeros = SYMBOLS * frame_slots, np.zeros_like(symbols)
        steps = numbers = zeros
        if self.hopping == "group":
            octets = gold_bits(self.sequence_id, 8 * count).reshape(-1, 8) @ 2 ** np.arange(8)
            steps = octets[symbols % count]
        elif self.hopping == "sequence" and self.length >= _TWO_A_GROUP:
            numbers = gold_bits(self.sequence_id, count)[symbols % count]
        return (steps + self.sequence_id) % GROUPS, numbers

    def _lowest(self, counts: np.ndarray) -> np.ndarray:
        """From n_SRS, the count of its transmissions."""
        blocks, above = np.full_like(counts, self.n_shift), 1
        for level in range(1, self.b_srs + 1):
            width = self.blocks(level)
            parts, step = self.blocks(level - 1) // width, 0 * counts
            if level > self.b_hop:
                hop, above = counts // above % parts, above * parts
                step = parts // 2 * hop + hop // 2 * (parts % 2 == 0)
            blocks += width * ((4 * self.n_rrc // width + step) % parts)
        return RB_SUBCARRIERS * blocks


def make_resources(given: Any) -> tuple[Resource, ...]:
    """From tables of fields. A resource ends with its NR slot, unless it has a `first_symbol`."""
    given = [given] if isinstance(given, Mapping | Resource) else given
    if not isinstance(given, list | tuple):
        raise ValueError(f"srs is {given!r}, but must be tables: [[srs]] for each resource")
    return tuple(_make_resource(index, each) for index, each in enumerate(given))


def _make_resource(index: int, table: Any) -> Resource:
    if isinstance(table, Resource):
        return table
    try:
        if not isinstance(table, Mapping):
            raise ValueError(f"{table!r} is not a table of keys and values")
        names = [each.name for each in fields(Resource)]
        values = {checks.choice("key", key, names): value for key, value in table.items()}
        if (symbols := values.get("symbols")) in (2, 4):
            values.setdefault("first_symbol", SYMBOLS - symbols)
        return Resource(**values)
    except ValueError as error:
        raise ValueError(f"srs {index}: {error}") from None
