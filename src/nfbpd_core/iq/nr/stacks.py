"""Slots from what a 5G stack has already demodulated: resource grids, or its SRS estimates."""

import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.fft

from ...config import SystemConfig
from ...frames import FrameId
from ...model.combiner_set import CombinerSet
from ...nr.carrier import RADIO_FRAMES, RB_SUBCARRIERS, SYMBOLS
from ...util import checks
from ..source import FrameSource, Heard
from ..synchroniser import Loss, State
from .delay_fit import with_even_noise
from .frames import LIKELY_CAUSES, Framer
from .handsets import Handsets, Sounded
from .waveform import NrWaveform

CONTENTS = ("grids", "estimates")


class StackReceiver(FrameSource):
    """It takes an *item* for each NR slot. docs/srs.md has their layouts.

    Attributes:
        item_shape, item_bytes: the latter as the stack writes it.
    """

    def __init__(self, config: SystemConfig, content: str, combiner: Any = None) -> None:
        self._is_grid = checks.choice("content", content, CONTENTS) == "grids"
        if not config.srs:
            raise ValueError(f"NR {content} need a config with [[srs]]")
        if len(config.srs) > 1 and not self._is_grid:
            raise ValueError("estimates are of one handset; give only its [[srs]] table")
        super().__init__(config)
        wave, chains = NrWaveform(config), config.num_rf_chains
        self._pattern, self._combiners = wave.pattern, CombinerSet(config, combiner)
        self.item_shape: tuple[int, ...]
        if self._is_grid:
            self.item_shape = chains, SYMBOLS, RB_SUBCARRIERS * wave.carrier.resource_blocks
            self._framer = Framer(wave, config.slot_shape)
        else:
            self.item_shape = chains, config.num_users, config.srs[0].symbols, wave.carrier.size
            self._framer = Framer(wave, (config.num_users, *config.slot_shape))
        self.item_bytes = int(np.prod(self.item_shape)) * (8 if self._is_grid else 4)
        self._handsets = Handsets(wave, 0)
        self._slot: int | None = None  # the last one, counted on through the radio frames' numbers
        self._items = 0

    def receive(self, pieces: Iterable[tuple[np.ndarray, Any]]) -> Iterator[Heard]:
        """Each has the arguments of `add`."""
        for piece in pieces:
            yield from self.add(*piece)

    def why_no_frame(self) -> str:
        if not self._counts["broken_frames"]:
            return f"{self._items} NR slots are too few for a whole frame"
        return (
            f"they hold no such SRS. Likely causes: {LIKELY_CAUSES}; the slots' numbers are not "
            "given, and they are not all there from slot 0 on; num_rf_chains is wrong"
        )

    def decode(self, data: Any) -> np.ndarray:
        """An item from its bytes."""
        if self._is_grid:
            return np.frombuffer(data, "<c8").reshape(self.item_shape)
        parts = np.frombuffer(data, "<i2") * np.float32(2**-15)
        return parts.astype(np.float32).view(np.complex64).reshape(self.item_shape)

    def check_number(self, frame: int, slot: int) -> tuple[int, int]:
        return (
            checks.whole("the radio frame's number", frame, 0, RADIO_FRAMES - 1),
            checks.whole("the slot's number", slot, 0, self._pattern.carrier.frame_slots - 1),
        )

    def add(self, item: np.ndarray, number: tuple[int, int] | None = None) -> Iterator[Heard]:
        """`number` is its radio frame's and its slot's. Without it, the item is the next."""
        pattern, framer, count = self._pattern, self._framer, self.config.num_slots
        is_first, slot = self._slot is None, self._count_on(number)
        self._items += 1
        first, end = (pattern.index_from(SYMBOLS * each) for each in (slot, slot + 1))
        if is_first or first < framer.next:
            self._stream = self._stream if is_first else secrets.randbits(32)
            self.state = State.ORDERING
            framer.begin(first)
        while framer.next < first:
            if not framer.filled and (whole := (first - framer.next) // count):
                framer.begin(framer.first + whole * count)
                self._counts["missed_frames"] += whole
            elif framer.put(0):
                yield from self._finish()
        for index in range(first, end):
            if framer.put(self._symbol(item, int(pattern.symbol(index)) % SYMBOLS)):
                yield from self._finish()

    def _count_on(self, number: tuple[int, int] | None) -> int:
        pattern, after = self._pattern, 0 if self._slot is None else self._slot + 1
        frame_slots = pattern.carrier.frame_slots
        if number is None:
            next_srs = int(pattern.symbol(pattern.index_from(SYMBOLS * after))) // SYMBOLS
            self._slot = after if self._is_grid else next_srs
            return self._slot
        frame, slot = self.check_number(*number)
        slot += frame * frame_slots
        half = RADIO_FRAMES * frame_slots // 2
        self._slot = (
            slot if self._slot is None else after + (slot - after + half) % (2 * half) - half
        )
        self._slot += 2 * half * (self._slot < 0)
        return self._slot

    def _symbol(self, item: np.ndarray, symbol: int) -> np.ndarray:
        """A grid's as samples, on which handsets' offsets can be undone."""
        if not self._is_grid:
            own = item[:, :, symbol - self.config.srs[0].first_symbol].transpose(1, 2, 0)
            return np.asarray(scipy.fft.fftshift(own, axes=1))
        spectrum, lowest = (
            np.zeros(self.config.slot_shape, np.complex64),
            self._pattern.carrier.lowest,
        )
        spectrum[lowest : lowest + item.shape[2]] = item[:, symbol].T
        return np.asarray(
            scipy.fft.ifft(scipy.fft.ifftshift(spectrum, axes=0), axis=0, norm="ortho")
        )

    def _sounded(self) -> Iterator[Sounded]:
        framer = self._framer
        if self._is_grid:
            self._handsets.measure(
                framer.symbols, framer.first, anew=self.state is not State.LOCKED
            )
            yield from self._handsets.sounded(framer.symbols, framer.first)
            return
        combs = [self._pattern.combs(framer.first + slot) for slot in range(len(framer.symbols))]
        for user in range(self.config.num_users):
            own = [next(comb for comb in each if user in comb.users) for each in combs]
            values = np.array(
                [s[user, comb.bins] for s, comb in zip(framer.symbols, own, strict=True)]
            )
            for slot, pilots in enumerate(with_even_noise(values)):
                yield Sounded(user, slot, own[slot], pilots)

    def _finish(self) -> Iterator[Heard]:
        framer, count = self._framer, self.config.num_slots
        weights = self._combiners.of_frame((framer.first + count // 2) // count).weights
        found = framer.slots(self._sounded(), lambda: weights)
        if not found.is_whole:
            self._note(Loss.BROKEN)
        elif self.state is State.ORDERING:
            is_given = self.config.switch_start_sample is not None
            for event in framer.order(found, weights, self.state, is_given):
                self._note(event)
        if not framer.is_full:
            return
        name = FrameId(0, framer.first // count, self._stream, time.time_ns())
        framer.begin(framer.next)
        if found.is_whole:
            self._counts["frames"] += 1
            yield Heard(name, found.values, self._no_data)
