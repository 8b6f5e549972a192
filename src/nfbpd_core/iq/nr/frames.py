"""From SRS symbols in a row to frames of slots, wherever the symbols come from."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...config import SystemConfig, user_config
from ...methods.slot_order import SlotOrders
from ..synchroniser import Loss, Notice, State
from .handsets import Sounded
from .waveform import NrWaveform

_HEARD_SIGMAS, _SURE_SIGMAS, _MISSING_SIGMAS = 4.0, 7.0, 2.5  # of the coherence of noise
_ORDER_PILOTS = 128  # of a symbol; so many tell which is slot 0
LIKELY_CAUSES = (
    "the handset sends none, or it is too weak; sequence_id, hopping, comb, comb_offset, c_srs, "
    "b_srs, n_shift or n_rrc differ from the base station's; so do nr_resource_blocks or the "
    "spacing"
)
_UNCLEAR_ORDER = (
    "the channel does not tell which SRS symbol is slot 0, so directions may be wrong; give "
    "switch_start_sample, and check the combiner"
)


class Slots(NamedTuple):
    """A user's slot is zero wherever it was not sounded."""

    values: np.ndarray  # (K, P, M, N_RF)
    sounded: list[list[Sounded]]  # each user's, where its SRS came
    lags: np.ndarray  # (K,): the correlation of neighbouring pilots, summed over them
    is_heard: np.ndarray  # (K,)
    is_whole: bool  # some user is heard in most of its symbols


class Framer:
    """Gathers P symbols, of any shape, and makes slots of them. `first` is the first's index."""

    def __init__(self, wave: NrWaveform, shape: tuple[int, ...]) -> None:
        self._wave, self._config = wave, wave.config
        check_frame(wave)
        self.symbols = np.zeros((self._config.num_slots, *shape), np.complex64)
        self._orders = [SlotOrders(_stacked(wave.config, k)) for k in range(wave.config.num_users)]
        self.begin(0)

    def begin(self, index: int) -> None:
        self.first = index
        self.filled = 0

    @property
    def next(self) -> int:
        return self.first + self.filled

    @property
    def is_full(self) -> bool:
        return self.filled == len(self.symbols)

    def put(self, symbol: np.ndarray | float) -> bool:
        """Say whether P are there. One that is not finite counts as missing."""
        own = self.symbols[self.filled]
        own[:] = symbol
        if not math.isfinite(np.vdot(own, own).real):
            own[:] = 0
        self.filled += 1
        return self.is_full

    def warm(self, combiner: np.ndarray) -> None:
        self._orders[0](combiner).warm()

    def slots(self, sounded: Iterable[Sounded], combiner: Callable[[], np.ndarray]) -> Slots:
        config, by_user = self._config, [list[Sounded]() for _ in self._orders]
        for each in sounded:
            by_user[each.user].append(each)
        values = np.zeros((config.num_users, *config.frame_shape), np.complex64)
        lags, is_heard, is_whole = (
            np.zeros(len(values), complex),
            np.zeros(len(values), bool),
            False,
        )
        for user, own in enumerate(by_user):
            lags[user], is_heard[user], is_there = _presence(own)
            # Under narrow beams, a slot may well hold nothing.
            if is_there.all() or self._orders[user](combiner()).is_spread:
                by_user[user] = [each for each, kept in zip(own, is_there, strict=True) if kept]
            is_whole |= bool(is_heard[user] and 2 * len(by_user[user]) >= len(own))
            for _, slot, comb, pilots in by_user[user]:
                rows = self._wave.rows[comb.bins] if config.fft_order else comb.bins
                values[user, slot, rows] = pilots
        return Slots(values, by_user, lags, is_heard, is_whole)

    def order(
        self, found: Slots, combiner: np.ndarray, state: State, is_given: bool
    ) -> Iterator[State | Loss | Notice]:
        """Find slot 0 among the gathered symbols, and drop those before it.

        A lock stands unless another place is clearly better. If the start `is_given`, slot 0 is
        presumed at a multiple of P.
        """
        user = int(np.argmax(np.abs(found.lags) * found.is_heard))
        stacked = np.zeros(_stacked(self._config, user).frame_shape, np.complex64)
        for _, slot, _, pilots in found.sounded[user]:
            stacked[slot] = pilots[(len(pilots) - stacked.shape[1]) // 2 :][: stacked.shape[1]]
        is_locked = state is State.LOCKED
        presumed = [0] if is_locked else [-self.first % len(stacked)] if is_given else []
        place, is_clear = self._orders[user](combiner).find(stacked, presumed)
        if is_locked and not (place and is_clear):
            return
        if not is_clear:
            yield Notice("order", _UNCLEAR_ORDER)
        if is_locked:
            yield Loss.OUT_OF_STEP
        self.symbols[: self.filled - place] = self.symbols[place : self.filled].copy()
        self.first += place
        self.filled -= place
        yield State.LOCKED


def check_frame(wave: NrWaveform) -> None:
    """Every frame must sound all of every user's band."""
    pattern, slots = wave.pattern, wave.config.num_slots
    for handset, resource in enumerate(pattern.resources):
        symbols = pattern.symbol(np.arange(2 * pattern.count))
        indices = np.flatnonzero(resource.sends_in(symbols))
        hops = resource.lowest(symbols[indices])
        least = max(int(np.diff(indices[hops == each]).max()) for each in set(hops.tolist()))
        if slots < least:
            raise ValueError(
                f"num_slots is {slots}, but it takes {least} SRS symbols until srs {handset} has "
                "sounded its whole band"
            )


def _presence(sounded: list[Sounded]) -> tuple[complex, bool, np.ndarray]:
    """A user's `Slots.lags`, whether it is heard, and in which symbols.

    A channel is alike at neighbouring pilots; noise and other traffic are not.
    """
    if not sounded:
        return 0j, False, np.ones(0, bool)
    lags = np.array([np.vdot(each.values[:-1], each.values[1:]) for each in sounded], complex)
    energies = np.array([np.vdot(each.values, each.values).real for each in sounded], float)
    sigmas = lags / energies.clip(1e-300) * math.sqrt(sounded[0].comb.length)
    is_heard = abs(sigmas.sum()) > _HEARD_SIGMAS * math.sqrt(len(sounded) / 2)
    sizes = np.abs(sigmas)
    is_sure = np.sort(sizes)[-1 - len(sizes) // 4] > _SURE_SIGMAS
    is_there = (sizes > _MISSING_SIGMAS * is_sure) & (energies > 0)
    return complex(lags[is_there].sum()), bool(is_heard), is_there


def _stacked(config: SystemConfig, user: int) -> SystemConfig:
    """The system of the middle pilots of a user's symbols, as if they were on one band."""
    own = user_config(config, user)
    pilots = (own.num_subcarriers - sum(own.guard_subcarriers)) // own.pilot_comb // own.srs_hops
    count = min(pilots, _ORDER_PILOTS)
    return replace(
        own,
        num_subcarriers=count,
        bandwidth_hz=count * own.pilot_comb * own.bandwidth_hz / own.num_subcarriers,
        guard_subcarriers=(0, 0),
        pilot_comb=1,
        pilot_comb_offset=0,
        fft_order=False,
        passband=None,
        srs_hops=1,
    )
