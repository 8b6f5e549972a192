"""Blocks that compare estimates and weights with the true channel."""

import time
from collections import deque

import numpy as np

from nfbpd_core import SystemConfig, beamforming_weights
from nfbpd_core.beamforming.weights import JOINT_MODES, relative_gain, spectral_efficiency
from nfbpd_core.config import at_antennas, check_config, judged_rows, user_config
from nfbpd_core.metrics import decibels, judged_nmse, quotient
from nfbpd_core.util import checks

from .block import Arrays, optional, vector
from .join import Join
from .tags import Item

_LATENCIES = 10_000
_FLOOR = 1e-20  # keeps minus infinity off the outputs


class nmse_probe(Join):
    """Inputs: estimates, true channels. Optional output: each estimate's NMSE in dB.

    Guards, and subcarriers whose truth is all zeros, are left out. A frame of only those counts in
    `not_judged`.

    Args:
        config: the system. The NMSE is up to a common phase or delay, if it leaves them unknown.
        report_s: print a summary this often, and at the end; 0 never prints.
    """

    def __init__(self, config: SystemConfig, *, report_s: float = 0.0) -> None:
        shape = check_config(config).channel_shape
        super().__init__("NMSE Probe", shape, shape, optional(0, np.float32))
        self._config = config
        self._report_s = checks.number("report_s", report_s, 0)
        self._sum = self._first_at = self._last_at = self._reported_at = 0.0
        self._latencies: deque[float] = deque(maxlen=_LATENCIES)
        self.frames = self.not_judged = 0

    def nmse_db(self) -> float:
        """The mean so far."""
        return decibels(quotient(self._sum, self.frames))

    def rate_hz(self) -> float:
        return quotient(max(self.frames - 1, 0), self._last_at - self._first_at)

    def latency_s(self, percentile: float = 50) -> float:
        """From a frame's last slot to its estimate's arrival here, over recent frames."""
        return float(np.percentile(list(self._latencies) or [np.nan], percentile))

    def _join(self, item: Item, outputs: Arrays) -> int:
        arrived_ns = time.time_ns()
        truth = self._references.exact(item.id.user, item.id.frame)
        if truth is None:
            return 0
        own = user_config(self._config, item.id.user)
        ratio = judged_nmse(item.estimate.channel, truth.estimate.channel, own)
        if ratio is None:
            self.not_judged += 1
            return 0
        self._last_at = time.monotonic()
        if not self.frames:
            self._first_at = self._reported_at = self._last_at
        self._sum += ratio
        self.frames += 1
        if item.id.time_ns:
            self._latencies.append((arrived_ns - item.id.time_ns) / 1e9)
        if self._last_at > self._reported_at + self._report_s:
            self._report()
        if outputs:
            outputs[0][0] = decibels(max(ratio, _FLOOR))
        return len(outputs)

    def _close(self) -> None:
        self._report()

    def _report(self) -> None:
        self._reported_at = self._last_at
        if self._report_s:
            print(f"NMSE {self.nmse_db():.1f} dB over {self.frames} frames", flush=True)


class beam_probe(Join):
    """Inputs: weights, true channels. Optional outputs: gain (M), spectral efficiency.

    Gain is in dB against maximum ratio with perfect knowledge, from the lowest subcarrier to the
    highest. Spectral efficiency is one user's, in bit/s/Hz, while the others in its frame send.
    It and the mean gain are taken between the guards.

    Args:
        config: the system.
        reference: the mode that perfect knowledge uses for its spectral efficiency.
        report_s: print a summary this often, and at the end; 0 never prints.
    """

    def __init__(
        self, config: SystemConfig, *, reference: str = "zero-forcing", report_s: float = 0.0
    ) -> None:
        shape = check_config(config).channel_shape
        ports = optional(0, vector(shape[:1], np.float32), np.float32)
        super().__init__("Beam Probe", shape, shape, ports)
        self._config, self._ascending = config, np.argsort(config.frequencies_hz)
        self._bands = [judged_rows(user_config(config, k)) for k in range(config.num_users)]
        self._reference = checks.choice("reference", reference, ("maximum-ratio", *JOINT_MODES))
        self._report_s = checks.number("report_s", report_s, 0)
        self._reported_at = time.monotonic()
        self._perfect: tuple[object, np.ndarray, np.ndarray] | None = None
        self._gain = self._efficiency = self._perfect_efficiency = 0.0
        self.frames = 0

    def gain_db(self) -> float:
        """The mean so far."""
        return decibels(quotient(self._gain, self.frames))

    def spectral_efficiency(self) -> tuple[float, float]:
        """The mean per user so far: with these weights, and with perfect knowledge."""
        return quotient(self._efficiency, self.frames), quotient(
            self._perfect_efficiency, self.frames
        )

    def _is_ready(self, item: Item) -> bool:
        users = item.users or (item.id.user,)
        return all(self._references.reached(user, item.id.frame) for user in users)

    def _join(self, item: Item, outputs: Arrays) -> int:
        users, frame = item.users or (item.id.user,), item.id.frame
        found = [self._references.exact(user, frame) for user in users]
        truths = [truth.estimate for truth in found if truth]
        if len(truths) < len(users):
            return 0
        if self._perfect is None or self._perfect[0] != (users, frame):
            best = beamforming_weights(self._reference, self._config, truths)
            channels = at_antennas(self._config, np.stack([each.channel for each in truths]))
            self._perfect = (users, frame), channels, best
        _, channels, best = self._perfect
        own, weights = users.index(item.id.user), item.estimate.channel
        band = self._bands[item.id.user % len(self._bands)]
        known = channels[own].any(axis=1) & band
        if not known.any():
            return 0
        noise = truths[own].noise_variance
        noise = item.estimate.noise_variance if np.isnan(noise) else noise
        gains = relative_gain(weights, channels[own])
        efficiency = spectral_efficiency(weights[band], channels[:, band], own, noise)
        self._gain += float(gains[known].mean())
        self._efficiency += efficiency
        self._perfect_efficiency += spectral_efficiency(
            best[own][band], channels[:, band], own, noise
        )
        self.frames += 1
        if time.monotonic() > self._reported_at + self._report_s:
            self._report()
        values = 10 * np.log10(np.maximum(gains[self._ascending], _FLOOR)), efficiency
        for output, value in zip(outputs, values, strict=False):
            output[0] = value
        return min(len(outputs), 1)

    def _close(self) -> None:
        self._report()

    def _report(self) -> None:
        self._reported_at = time.monotonic()
        if self._report_s:
            ours, perfect = self.spectral_efficiency()
            text = f"beam gain {self.gain_db():.3f} dB, {ours:.2f} of {perfect:.2f} bit/s/Hz a user"
            print(text, flush=True)
