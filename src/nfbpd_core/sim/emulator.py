"""A front end in software: frames for several users, from the paper's model or from a trace."""

import dataclasses
import functools
import itertools
import logging
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..config import SPEED_OF_LIGHT, SystemConfig, check_config
from ..estimate import Path
from ..files.traces import Trace, as_trace
from ..methods.delays import delay_window
from ..metrics import total_power
from ..model.combiner import check_combiner
from ..model.combiner_set import Combiner, CombinerSet
from ..util import checks, limits
from .array import EmulatedArray
from .impairments import Impairments
from .scene import ChannelModel, Scene

log = logging.getLogger("nfbpd")

LAG_FRAMES = 2  # that an emulated array takes to obey, unless told otherwise


@dataclass(frozen=True, eq=False)
class EmulatedFrame:
    user: int
    frame: int
    observations: np.ndarray  # (P, M, N_RF)
    channel: np.ndarray  # (M, N)
    paths: tuple[Path, ...]  # empty for a trace
    noise_variance: float
    parts: tuple[tuple[np.ndarray, float], ...] = ()  # of the channel, each with its Doppler
    power: float = 1.0  # that the SNR and the levels of disturbances refer to
    combiner: np.ndarray | None = None  # that it came through


class Emulator:
    """An endless iterator of `EmulatedFrame`: every user's frame 0, then every user's frame 1.

    Args:
        config: the system.
        combiner: (P, N_RF, N); None is the seeded one. Frames take several, or the config's
            cycle, in turn.
        snr_db: per antenna, before the combiner; infinity is no noise. It may be set at any time.
        model: how channels are drawn when there is no trace.
        trace: a path, an array (M, N) or (frames, M, N), or a `Trace`. It plays in a loop.
        users: K; None is as many as the trace has, or 1.
        impairments: faults of the hardware, and interference.
        seed: the same seed gives the same frames.
    """

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        *,
        snr_db: float = 5.0,
        model: ChannelModel | None = None,
        trace: Any = None,
        users: int | None = None,
        impairments: Impairments | None = None,
        seed: int = 0,
    ) -> None:
        self.config = check_config(config)
        self.snr_db = snr_db
        self.trace: Trace | None = None if trace is None else as_trace(trace, config)
        self.users = self._count_users(users)
        self._model = model or ChannelModel()
        faults, seed = impairments or Impairments(), checks.whole("seed", seed, 0)
        if faults.doppler_deg and self.trace:
            raise ValueError("doppler_deg rotates each path, and a trace has none; leave one out")
        self._offset_s, self._doppler_rad = faults.timing_offset_s, math.radians(faults.doppler_deg)
        self.array = EmulatedArray(config, combiner, faults, seed)
        self.combiner, self.combiners = self.array.combiner, CombinerSet(config, combiner)
        self._told: deque[tuple[int, Combiner]] = deque()  # each with its first frame
        self._current, self._is_obeying, self._frame = self.combiners.first, False, -1
        self._drawn = -1  # the last frame that was; `_frame` is the last that has its combiner
        # Separate generators: the channels of a seed do not depend on the noise or the slot count.
        self._noise = np.random.default_rng([seed, 0])
        self._scenes = [
            Scene(config, self._model, np.random.default_rng([seed, 1, user]))
            for user in range(self.users)
        ]
        self._count = itertools.count()
        self._has_checked_comb = False

    @property
    def snr_db(self) -> float:
        return self._snr_db

    @snr_db.setter
    def snr_db(self, value: float) -> None:
        self._snr_db = value if value == math.inf else checks.number("snr_db", value, -100, 300)

    @property
    def checksum(self) -> int:
        """Of the last frame's combiner, as a `SlotId` has it."""
        return self.combiners.label(self._current)

    def obey(self, combiner: Any, lag: int = 0) -> None:
        """Use this combiner (P, N_RF, N) once `lag` more frames have passed, until told another."""
        first = self._frame + 1 + checks.whole("lag", lag, 0)
        self._told.append((first, Combiner.of(check_combiner(self.config, combiner, False))))

    def __iter__(self) -> Iterator[EmulatedFrame]:
        return self

    def __next__(self) -> EmulatedFrame:
        if not self._has_checked_comb:
            self._check_comb()
        frame = self._draw()
        heard = frame.parts, frame.noise_variance, frame.power, self._noise
        return dataclasses.replace(frame, observations=self.array.observe_with_doppler(*heard))

    def next_round(self) -> list[EmulatedFrame]:
        """All users' next frames, without observations, for a radio to make its own."""
        return [self._draw() for _ in range(self.users)]

    def _draw(self) -> EmulatedFrame:
        frame, user = divmod(next(self._count), self.users)
        if not user:
            self.begin_frame()
            self._drawn = frame
        paths: tuple[Path, ...] = ()
        if self.trace is None:
            parts, paths = self._scenes[user].render_with_doppler(self._doppler_rad)
            self._scenes[user].advance()
            power = 1.0
        else:
            channel = self.trace.channel(frame % self.trace.frames, user % self.trace.users)
            # Subcarriers that a measurement leaves empty do not lower the noise on the others.
            power = total_power(channel) / max(channel.any(axis=1).sum() * channel.shape[1], 1)
            parts = [(channel, 0.0)]
        parts = [(self.array.received(part), doppler) for part, doppler in parts]
        channel = functools.reduce(np.add, (part for part, _ in parts))
        paths = tuple(dataclasses.replace(p, delay_s=p.delay_s + self._offset_s) for p in paths)
        noise = power / 10 ** (self._snr_db / 10)
        truth = channel, paths, noise, tuple(parts), power
        return EmulatedFrame(user, frame, np.empty(0), *truth, self._current.weights)

    def begin_frame(self) -> None:
        """Set the next frame's combiner now, and not only when that frame is drawn."""
        frame, combiner = self._drawn + 1, self._current
        if self._frame == frame:
            return
        self._frame = frame
        while self._told and self._told[0][0] <= frame:
            combiner, self._is_obeying = self._told.popleft()[1], True
        combiner = combiner if self._is_obeying else self.combiners.of_frame(frame)
        if combiner is not self._current:
            self._current = combiner
            self.array.set_combiner(combiner.weights)

    def _count_users(self, users: int | None) -> int:
        held = self.trace.users if self.trace else 1
        count = checks.whole("users", held if users is None else users, 1, limits.MAX_USERS)
        if 1 < held < count:
            raise ValueError(f"users is {count}, but the trace holds only {held}")
        return count

    def _check_comb(self) -> None:
        config, self._has_checked_comb = self.config, True
        start, period = (taps / config.bandwidth_hz for taps in delay_window(config))
        first, last = (r / SPEED_OF_LIGHT + self._offset_s for r in self._model.distance_m)
        if config.pilot_comb > 1 and not self.trace and not start <= first <= last < start + period:
            log.warning(
                "a comb of %d tells delays apart only from %.4g to %.4g ns, but the model's run "
                "from %.4g to %.4g ns, so subcarriers between pilots will be wrong; set "
                "min_delay_s, or narrow the distances or the band",
                config.pilot_comb,
                *(1e9 * seconds for seconds in (start, start + period, first, last)),
            )
