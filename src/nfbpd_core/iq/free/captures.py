"""A frame from one capture for each slot, as when the beams are set over USB."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ...config import SystemConfig, least_dwell
from ...frames import FrameId
from ..buffer import as_wired, swap_advice
from ..clipping import ClipWatch
from ..offsets import SEARCHED_PPM
from ..source import FrameSource, Heard, by_user
from ..synchroniser import Notice
from .separation import Windows
from .synchroniser import MOST_PERIODS
from .users import Users
from .waveform import FreeWaveform


class SlotCaptures(FrameSource):
    """Its pieces are lists of P captures. The first must hold a user."""

    def receive(self, pieces: Iterable[Sequence[np.ndarray]]) -> Iterator[Heard]:
        for number, captures in enumerate(pieces):
            slots, offsets_hz = _slots_of_captures(self.config, captures)
            if not number:
                self._first = captures
                self._offsets_hz = offsets_hz
                clipping = ClipWatch(self.config.num_rf_chains)
                text = clipping.add(np.vstack(captures)) or clipping.describe()
                self._note(Notice("clipping", text))
                if np.isnan(offsets_hz).all():
                    return
            self._counts["frames"] += 1
            yield Heard(FrameId(frame=number), slots, self._no_data)

    def why_no_frame(self) -> str:
        mirrored = _slots_of_captures(self.config, [each.conj() for each in self._first])[1]
        if not np.isnan(mirrored).all():
            return swap_advice(self.config)
        return (
            f"no user's period is in the first {len(self._first)} captures. Likely causes: the "
            "transmitter is off, or has another config or --user; the format, --iq-layout or "
            f"num_rf_chains is wrong; a frequency offset beyond the limit of {SEARCHED_PPM:g} ppm"
        )

    def describe(self) -> str:
        offsets = [
            "not heard" if np.isnan(each) else f"frequency offset {each:.6g} Hz"
            for each in self._offsets_hz
        ]
        return f" of {len(self._first)} captures{by_user(offsets)}"


def wanted_samples(config: SystemConfig) -> int:
    """The most of a capture that is used."""
    return config.settling_samples + max(MOST_PERIODS, config.num_users) * config.num_subcarriers


def _slots_of_captures(
    config: SystemConfig, captures: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """From P captures (any, N_RF): (K, P, M, N_RF), and each user's frequency offset in Hz.

    Each slot keeps a phase and a delay of its own. The offset of a user who is not heard is NaN.
    """
    wave, count, shortest = FreeWaveform(config), config.num_subcarriers, min(map(len, captures))
    if shortest < least_dwell(config):
        raise ValueError(
            f"a slot's capture has {shortest} samples, but needs {least_dwell(config)}: "
            f"settling_samples, and {config.num_users + 1} periods of {count}"
        )
    length = (min(shortest, wanted_samples(config)) - config.settling_samples) // count * count
    parts = np.array([each[config.settling_samples :][:length] for each in captures], np.complex64)
    as_wired(config, parts.reshape(-1, config.num_rf_chains))
    is_finite = np.isfinite(parts).all(axis=(1, 2))
    parts[~is_finite] = 0
    heard = [(Users(wave), Windows(each[None], np.zeros(1, np.int64))) for each in parts]
    for users, windows in heard:
        users.acquire(windows)
    # A beam that points away hears too little to tell the offset, so it takes the others'.
    cycles = np.full(config.num_users, np.nan)
    for index in range(config.num_users):
        own = [users.each[index] for users, _ in heard]
        if found := [user.offsets.cycles for user in own if user.is_heard]:
            cycles[index] = np.median(found)
            for user in (user for user in own if not user.is_heard):
                user.offsets.retune(cycles[index])
    slots = np.concatenate(
        [users.slots(windows, slot).values for slot, (users, windows) in enumerate(heard)], axis=1
    )
    slots[:, ~is_finite] = np.nan
    return slots, cycles * config.bandwidth_hz
