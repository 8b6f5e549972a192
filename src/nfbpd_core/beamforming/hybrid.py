"""Beams that hybrid hardware can form: phase shifters, time delays, and a digital combiner.

RF chain c gives the sum over its n antennas of

    y[antenna] exp(j 2 pi codes[c, antenna] / 2^bits) exp(-j 2 pi f delays_s[c, lines[c, antenna]])

over sqrt(n), at the radio frequency f. User k's symbol is digital[k, m] times the chains' outputs.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..config import (
    SPEED_OF_LIGHT,
    SystemConfig,
    ascending_rows,
    at_antennas,
    chain_response,
    check_config,
)
from ..estimate import Estimate
from ..kernels.beams.weights import LOADING
from ..kernels.runtime.processor import WIDE
from ..kernels.runtime.wide import in_whole_lanes, whole_lanes, wide_rows
from ..kernels.search.matched import match_positions
from ..model.array import array_of, compact_tiles
from ..model.combiner import check_combiner, unit_rows
from ..model.geometry import band_fractions, channel_from_paths
from ..util import checks
from .weights import DELAY_LINES, checked_estimates, mean_noise

OFF = -1  # the code of an antenna that a chain does not reach
_STEP = 0.25  # taps between the delays that are tried: 0.2 rad at the band's edge, at worst
_ROUNDS, _FIRST_ANTENNAS, _ROTATIONS = 4, 16, 8
_CONVERGED = 0.99  # the squared correlation of what two rounds hear, for the later to be the last


@dataclass(frozen=True, eq=False)
class Beams:
    """One setting of the array, for the users of one frame.

    Attributes:
        bits: of the phase shifters.
        codes: (N_RF, N) integers; -1 where a chain has no shifter on an antenna.
        lines: (N_RF, N): which of the chain's delays each antenna is behind.
        delays_s: (N_RF, lines), from 0 up.
        digital: (K, M, N_RF), scaled so that each user's estimated response is 1.
        users: those K.
        indices: (N_RF,) each chain's beam, if the config has a `beam_table`; -1 for a dead chain.
    """

    bits: int
    codes: np.ndarray
    lines: np.ndarray
    delays_s: np.ndarray
    digital: np.ndarray
    users: tuple[int, ...]
    indices: np.ndarray | None = None

    def shifters(self, config: SystemConfig) -> np.ndarray:
        """(N_RF, N): each chain's weights before its delays, with unit norm."""
        values = np.exp(2j * np.pi * self.codes / 2**self.bits)
        if self.indices is not None and config.beam_table:
            values = config.beam_table.values[self.indices]
        return unit_rows(values * (self.codes != OFF))

    def analog(self, config: SystemConfig) -> np.ndarray:
        """(N_RF, M, N): what each chain multiplies each antenna by."""
        shifters = self.shifters(config)
        cycles = config.frequencies_hz[:, None] * self.delays_s[:, None]
        delayed = np.exp(-2j * np.pi * cycles).astype(np.complex64)
        return np.stack(
            [d[:, n] * s for d, n, s in zip(delayed, self.lines, shifters, strict=True)]
        )

    def weights(self, config: SystemConfig) -> np.ndarray:
        """(K, M, N): both stages as one, in the form that `beamforming_weights` gives."""
        chains = chain_response(config, config.chain_gains, config.chain_skews_s)
        both = (
            (self.digital * chains).transpose(1, 0, 2) @ self.analog(config).transpose(1, 0, 2)
        ).conj()
        norms = np.linalg.norm(both, axis=2, keepdims=True)
        return (both / norms.clip(1e-300)).transpose(1, 0, 2).astype(np.complex64)


class _Chain(NamedTuple):
    """Rows of antennas are in whole lanes."""

    number: int
    antennas: np.ndarray
    central: np.ndarray  # some of those, too close together for any beam split
    lines: np.ndarray  # each antenna's; 0 if it has none
    members: np.ndarray  # (antennas, lines)
    taps: np.ndarray  # the delays that are tried
    # (delays, rank) and (rank, M): their product is what each does about the middle of the band.
    by_delay: np.ndarray
    by_subcarrier: np.ndarray


class _Analog(NamedTuple):
    """A chain multiplies antenna n by weights[n] exp(-j 2 pi x taps[n]), at the band fraction x."""

    weights: np.ndarray
    taps: np.ndarray

    def hear(self, channel: np.ndarray) -> np.ndarray:
        """(chains, M), for rows of `weights` and `taps`, and a channel in ascending order."""
        out = np.empty((len(self.weights), len(channel)), np.complex64)
        weights, taps = self.weights.conj().astype(np.complex64), -self.taps.astype(np.float32)
        match_positions(channel, weights, taps, wide_rows(2, channel.shape[1]), out)
        return out


class Hybrid:
    """Makes `Beams`; the arguments are those of `hybrid_beams`."""

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        bits: int = 0,
        delay_lines: int = DELAY_LINES,
    ) -> None:
        self._config = check_config(config)
        self._bits = checks.whole("bits", bits, 0, 16) or config.combiner_bits
        self._lines = checks.whole("delay_lines", delay_lines, 0) * (
            config.beam_split and not config.beam_table
        )
        wiring = check_combiner(config, combiner).any(axis=0)
        wiring[list(config.dead_rf_chains)] = False
        self._chains = [
            self._chain(i, np.flatnonzero(row)) for i, row in enumerate(wiring) if row.any()
        ]
        self.check_users(config.num_users)
        self._ones = self._in_order(np.ones(config.channel_shape))
        gains = chain_response(config, config.chain_gains, config.chain_skews_s)
        self._inverse_chains = np.divide(1, gains, out=gains * 0, where=gains != 0)

    def warm(self) -> None:
        """Compile or load the kernels now, and not when estimates are waiting."""
        self.beams([Estimate(np.ones(self._config.channel_shape), noise_variance=1.0)])

    def check_users(self, count: int) -> None:
        if count > len(self._chains):
            raise ValueError(f"{count} users need as many live RF chains, not {len(self._chains)}")

    def beams(self, estimates: Sequence[Estimate], users: Sequence[int] = ()) -> Beams:
        """Chains go to the users in turn. A user's further chains take what its first leave."""
        config, estimates = self._config, checked_estimates(self._config, estimates)
        self.check_users(len(estimates))
        channels = [self._at_antennas(each.channel) for each in estimates]
        left = channels.copy()
        codes = np.full((config.num_rf_chains, config.num_antennas), OFF)
        lines = np.zeros_like(codes)
        delays_s = np.zeros((len(codes), max(chain.members.shape[1] for chain in self._chains)))
        indices = np.full(len(codes), OFF) if config.beam_table else None
        for index, chain in enumerate(self._chains):
            user, antennas = index % len(left), chain.antennas
            if indices is not None:
                table = config.beam_table.values[:, antennas]
                best, left[user] = _take_best_beam(table, left[user], antennas)
                steps = np.rint(np.angle(table[best]) / (2 * np.pi) * 2**self._bits) % 2**self._bits
                codes[chain.number, antennas] = np.where(table[best], steps, OFF)
                indices[chain.number] = best
                continue
            phasors, taps, heard = _steer(chain, left[user])
            if index + len(left) < len(self._chains):
                back = phasors[None].conj() / len(antennas), -taps[None, chain.lines]
                taken = channel_from_paths(config, *back, heard[None])
                left[user] = left[user] - self._in_order(taken)
            seconds, own = (taps - taps.min()) / config.bandwidth_hz, chain.lines[antennas]
            cycles = np.angle(phasors[antennas]) / (2 * np.pi) + config.centre_hz * seconds[own]
            codes[chain.number, antennas] = _quantised(cycles, self._bits)
            lines[chain.number, antennas] = own
            delays_s[chain.number, : len(seconds)] = seconds
        shape, names = (len(channels), *config.slot_shape), tuple(users or range(len(channels)))
        beams = Beams(
            self._bits, codes, lines, delays_s, np.empty(shape, np.complex64), names, indices
        )
        beams.digital[:] = self._digital(beams, channels, mean_noise(estimates))
        return beams

    def _at_antennas(self, channel: np.ndarray) -> np.ndarray:
        return self._in_order(at_antennas(self._config, channel))

    def _in_order(self, channel: np.ndarray) -> np.ndarray:
        """As the kernels take it: ascending, and in whole lanes."""
        if self._config.fft_order:
            channel = channel[ascending_rows(self._config)]
        channel = np.require(channel, np.complex64, ["C", "A", "W"])
        return channel if channel.shape[1] % WIDE == 0 else in_whole_lanes(channel)

    def _chain(self, index: int, antennas: np.ndarray) -> _Chain:
        config, points = self._config, array_of(self._config).coordinates[:, antennas]
        away = np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=0)
        count = min(max(self._lines, 1), len(antennas))
        most = min(away.max() / SPEED_OF_LIGHT * config.bandwidth_hz, config.num_subcarriers / 2)
        steps = math.ceil(most / _STEP) * (count > 1)
        taps = np.arange(-steps, steps + 1) * _STEP
        delayed = np.exp(-2j * np.pi * np.outer(taps, band_fractions(config)))
        by_delay, sizes, by_subcarrier = np.linalg.svd(delayed, full_matrices=False)
        rank = np.count_nonzero(sizes > 1e-2 * sizes[0])
        factors = (by_delay * sizes)[:, :rank], by_subcarrier[:rank]
        lines = np.zeros(whole_lanes(config.num_antennas), int)
        lines[antennas] = compact_tiles(points, count)
        members = np.zeros((len(lines), count), np.float32)
        members[antennas, lines[antennas]] = 1
        central = antennas[np.argsort(away, kind="stable")[:_FIRST_ANTENNAS]]
        return _Chain(
            index, antennas, central, lines, members, taps, *(x.astype("c8") for x in factors)
        )

    def _digital(self, beams: Beams, channels: list[np.ndarray], noise: float) -> np.ndarray:
        """Unbiased MMSE. Chains that share antennas share noise."""
        config, chains = self._config, self._config.num_rf_chains
        delays_s = np.take_along_axis(beams.delays_s, beams.lines, axis=1)
        weights = beams.shifters(config) * np.exp(-2j * np.pi * config.centre_hz * delays_s)
        weights, taps = in_whole_lanes(weights), in_whole_lanes(delays_s * config.bandwidth_hz)
        through = np.array([_Analog(weights, taps).hear(each) for each in channels], complex).T
        shared = np.abs(weights) @ np.abs(weights).T
        first, second = np.nonzero(np.tril(shared, -1))
        pairs = _Analog(weights[first] * weights[second].conj(), taps[first] - taps[second])
        overlap = np.zeros((config.num_subcarriers, chains, chains), complex)
        overlap[:, first, second] = pairs.hear(self._ones).T
        overlap += overlap.conj().transpose(0, 2, 1) + np.diag(shared.diagonal() + 1e-5)
        matched = np.linalg.solve(overlap, through).conj().transpose(0, 2, 1)
        gram = matched @ through
        loading = noise + LOADING * np.einsum("mkk->mk", gram).real + 1e-150
        digital = np.linalg.solve(gram + loading[:, None] * np.eye(len(channels)), matched)
        response = np.einsum("mkc,mck->mk", digital, through).real[..., None]
        digital = np.divide(digital, response, out=digital * 0, where=response > 1e-12)
        digital[ascending_rows(config)] = digital.copy()
        return (digital * self._inverse_chains[:, None]).transpose(1, 0, 2)


def _take_best_beam(
    table: np.ndarray, channel: np.ndarray, antennas: np.ndarray
) -> tuple[int, np.ndarray]:
    """The beam with the best SNR on these antennas, and the channel without what it hears."""
    beams, left = unit_rows(table), channel.copy()
    heard = channel[:, antennas] @ beams.T
    best = int(np.sum(np.abs(heard).astype(float) ** 2, axis=0).argmax())
    left[:, antennas] -= np.outer(heard[:, best], beams[best].conj())
    return best, left


def _steer(chain: _Chain, channel: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shifters' phasors and the lines' taps that take the most power, and what they hear.

    It is a power iteration: each antenna is lined up with what all heard in the round before.
    """
    central = channel[:, chain.central].astype(complex)
    heard = central @ np.linalg.eigh(central.conj().T @ central)[1][:, -1]
    is_wired = chain.members.any(axis=1)
    for _ in range(_ROUNDS):
        before = unit_rows(heard.conj())
        matches = chain.by_delay @ ((chain.by_subcarrier * before) @ channel)
        matches = unit_rows(matches.ravel()).reshape(matches.shape)  # so that squares fit float32
        chosen = (np.sqrt(matches.real**2 + matches.imag**2) @ chain.members).argmax(axis=0)
        angles = np.angle(matches[chosen[chain.lines], np.arange(len(chain.lines))])
        phasors, taps = np.exp(-1j * angles) * is_wired, chain.taps[chosen]
        (heard,) = _Analog(phasors[None], taps[None, chain.lines]).hear(channel)
        if abs(before @ unit_rows(heard)) ** 2 > _CONVERGED:
            break
    return phasors, taps, heard


def _quantised(cycles: np.ndarray, bits: int) -> np.ndarray:
    """Codes for these phases, rotated together by whatever loses least."""
    steps = cycles * 2**bits + np.arange(_ROTATIONS)[:, None] / _ROTATIONS
    errors = ((np.rint(steps) - steps) * (2 * np.pi / 2**bits)).astype(np.float32)
    kept = np.hypot(np.cos(errors).sum(axis=1), np.sin(errors).sum(axis=1))
    return np.rint(steps[kept.argmax()]).astype(int) % 2**bits


def shifter_codes(combiner: np.ndarray, bits: int) -> np.ndarray:
    """The codes that form a combiner, up to each row's scale."""
    sizes, cycles = np.abs(combiner), np.angle(combiner) / (2 * np.pi)
    if (sizes < 0.99 * sizes.max(axis=-1, keepdims=True))[sizes > 0].any():
        raise ValueError(
            "the combiner's weights differ in magnitude, so phase shifters cannot form it; if "
            "they are an array's fixed beams, give them as beam_table"
        )
    enough = [
        n for n in range(1, 17) if np.abs(cycles - np.rint(cycles * 2**n) / 2**n).max() < 1e-4
    ]
    if checks.whole("bits", bits, 1, 16) not in enough:
        raise ValueError(
            f"the combiner needs {enough[0]}-bit shifters, not {bits}-bit; give --shifter-bits"
        )
    return np.where(sizes > 0, np.rint(cycles * 2**bits).astype(int) % 2**bits, OFF)


_seeded = functools.lru_cache(maxsize=4)(Hybrid)


def hybrid_beams(
    config: SystemConfig,
    estimates: Sequence[Estimate],
    combiner: Any = None,
    *,
    bits: int = 0,
    delay_lines: int = DELAY_LINES,
) -> Beams:
    """The `Beams` for the users of one frame.

    Args:
        config: the system.
        estimates: one for each user, and no more than there are RF chains.
        combiner: the pilots'; a chain reaches the antennas that it has a weight on there.
        bits: of the phase shifters; 0 is the config's `combiner_bits`.
        delay_lines: true time delays in each chain, each for a tile of antennas; 0 is none.
    """
    make = _seeded if combiner is None else Hybrid
    return make(check_config(config), combiner, bits, delay_lines).beams(estimates)
