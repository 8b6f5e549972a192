"""The time-domain frame: sync symbols, pilot slots, then data. docs/link.md describes it."""

import math
from dataclasses import replace

import numpy as np
import scipy.fft

from ..config import MODULATIONS, SystemConfig, ascending_rows, check_config, pilot_mask
from ..model.combiner import pilot_symbols, random_phases, zadoff_chu
from ..util import checks, limits
from .link import qam
from .link.packets import scrambler

_GOLDEN = (math.sqrt(5) - 1) / 2
_LEAST_SUBCARRIERS = 8


class Waveform:
    """Subcarriers ascend here, whatever the config's order. Every symbol has a mean power of 1.

    Attributes:
        prefix, length: samples of the cyclic prefix, and of a whole symbol.
        num_sync, num_pilots, num_symbols: symbols of the first two parts, and of the frame.
        edges: (P + 1,): the sample at which each slot's setting begins, and the data's.
        used: the indices of the subcarriers that carry sync and data.
        sync: (num_sync, M): one chirp, later by each of `shifts`.
        pilots: (P, M). User k sends slot p as K symbols, `pilots[p]` times each of `covers[k]`.
        reference: (M,). The data begins with it, under the same covers.
        payload_bytes: that each user sends in a frame.
    """

    def __init__(self, config: SystemConfig) -> None:
        self.config, count, users = check_config(config), config.num_subcarriers, config.num_users
        self.prefix = count // 4 if config.cyclic_prefix is None else config.cyclic_prefix
        self.length, self.rows = self.prefix + count, ascending_rows(config)
        # Offsets are measured on the sync and must hold over the pilots, so both grow with K.
        self.num_sync, self.num_pilots = 3 + 3 * users, config.num_slots * users
        self.num_symbols = self.num_sync + self.num_pilots + config.data_symbols
        self.num_samples = self.num_symbols * self.length
        self.edges = (self.num_sync + np.arange(config.num_slots + 1) * users) * self.length
        self.edges[0] = 0  # the sync is heard through slot 0's combiner
        has_pilot = pilot_mask(config)[self.rows]
        self.used = self._used(has_pilot)
        self._check()

        self.covers = np.exp(2j * np.pi * np.outer(range(users), range(users)) / users)
        chirp, steps = zadoff_chu(len(self.used)), np.arange(self.num_sync)
        self.reference = self._placed(chirp, self.used)
        # No two shifts differ by the same amount, so the sync matches itself in one place only.
        self.shifts = np.rint(steps**2 * _GOLDEN % 1 * count)
        rotations = np.exp(-2j * np.pi * np.outer(self.shifts, self.used) / count)
        self.sync = self._placed(chirp.conj() * rotations, self.used)
        symbols = pilot_symbols(config)[:, self.rows][:, has_pilot]
        if (symbols == symbols[:, :1]).all():  # equal pilots would be one pulse
            symbols = symbols * zadoff_chu(symbols.shape[1])
        signs = random_phases("slots", 0, (config.num_slots, 1), 1)
        self.pilots = self._placed(symbols * signs, np.flatnonzero(has_pilot))
        self.bits = MODULATIONS[config.modulation]
        self.data_shape = len(self.used), max(config.data_symbols - users, 0)
        self.payload_bytes = math.prod(self.data_shape) * self.bits // 8

    def grid(self, user: int = 0, payload: bytes = b"") -> np.ndarray:
        """(num_symbols, M): one user's frame. A short payload is filled with zeros."""
        config = self.config
        cover = self.covers[checks.whole("user", user, 0, config.num_users - 1), :, None]
        data = self._placed(self.data_symbols(user, payload).T, self.used, unit=1.0)
        pilots = (self.pilots[:, None] * cover).reshape(self.num_pilots, -1)
        return np.vstack([self.sync, pilots, (self.reference * cover)[: config.data_symbols], data])

    def data_symbols(self, user: int, payload: bytes) -> np.ndarray:
        """Of `data_shape`: a subcarrier is filled before the next, so a fade costs few packets."""
        count = math.prod(self.data_shape) * self.bits
        size = -(-count // 8)
        data = np.frombuffer(payload.ljust(size, b"\0"), np.uint8) ^ scrambler(user, size)
        return qam.modulate(np.unpackbits(data, count=count), self.bits).reshape(self.data_shape)

    @property
    def schedule_samples(self) -> int:
        """After which the `edges` repeat."""
        return self.num_samples

    def samples(self, user: int = 0, payload: bytes = b"") -> np.ndarray:
        """(num_samples,) complex64."""
        grid = np.fft.ifftshift(self.grid(user, payload).astype(np.complex64), axes=1)
        bodies = scipy.fft.ifft(grid, norm="ortho")
        return np.hstack([bodies[:, bodies.shape[1] - self.prefix :], bodies]).ravel()

    def describe(self) -> str:
        return (
            f"a frame is {self.num_sync} sync, {self.num_pilots} pilot and "
            f"{self.config.data_symbols} data symbols of {self.prefix} + "
            f"{self.config.num_subcarriers} samples, and carries {self.payload_bytes} bytes"
        )

    def require_data(self) -> None:
        if not self.payload_bytes:
            raise ValueError(
                f"data_symbols is {self.config.data_symbols}, but data needs more than "
                f"{self.config.num_users}: the first of them, one a user, are reference symbols"
            )

    def _used(self, has_pilot: np.ndarray) -> np.ndarray:
        """A comb's gaps are filled."""
        if self.config.pilot_comb == 1:
            return np.flatnonzero(has_pilot)
        dense = replace(
            self.config, pilots="ones", pilot_comb=1, pilot_comb_offset=0, passband=None
        )
        used, teeth = np.flatnonzero(pilot_mask(dense)[self.rows]), np.flatnonzero(has_pilot)
        return used[(used >= teeth[0]) & (used <= teeth[-1])]

    def _placed(self, values: np.ndarray, where: np.ndarray, unit: float = 0.0) -> np.ndarray:
        """Values of magnitude `unit`, by default their own, scaled to a symbol of power 1."""
        count = self.config.num_subcarriers
        grid = np.zeros((*values.shape[:-1], count), complex)
        grid[..., where] = values * math.sqrt(count / len(where)) / (unit or np.abs(values).max())
        return grid

    def _check(self) -> None:
        if self.config.timing != "shared":
            raise ValueError('this needs the frame of timing = "shared"; free users send no data')
        if self.config.srs:
            raise ValueError("this needs our own frame; an SRS has no data")
        if not self.prefix:
            raise ValueError("cyclic_prefix is 0, but IQ needs one that is longer than the channel")
        if (settling := self.config.settling_samples) >= self.prefix:
            raise ValueError(
                f"settling_samples is {settling}, but cyclic_prefix is {self.prefix} and must be "
                f'at least {settling + 1}, plus the echoes; timing = "free" suits a slower switch'
            )
        if len(self.used) < _LEAST_SUBCARRIERS:
            raise ValueError(
                f"{len(self.used)} subcarriers are in use, but IQ needs {_LEAST_SUBCARRIERS}"
            )
        size = self.num_samples * max(self.config.num_rf_chains, self.config.num_users)
        if size > limits.MAX_ARRAY_VALUES:
            raise ValueError(
                f"a frame of IQ would be {size} values, over the limit of {limits.MAX_ARRAY_VALUES}"
            )
