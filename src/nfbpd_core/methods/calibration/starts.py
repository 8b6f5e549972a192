"""Gains to start from, for errors so large that no ray can be found."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

from ...config import SystemConfig, chain_response
from ...estimate import Path
from ...model.array import array_of
from ...model.combiner import pilot_symbols
from ...model.geometry import band_fractions, response, taps_per_metre
from ...model.sensing import Sensing
from ...model.whitening import Whitened, Whitener
from ..delays import delay_window
from ..refined.search.chains import ChainSearch
from .gains import Gains
from .joint import Sample

_FRAMES = 6  # of a capture, that its chains' phases are taken from
_BEAM_SPLIT_TAPS = 1.0  # across the array, for delays to tell a direction
_MISMATCH_SIGMAS = 4.0  # standard deviations
_FINE = 4  # steps in a tap
_SEARCHED_ANTENNAS, _SEARCHED_DIRECTIONS = 128, 1024  # that are searched
# Delays cannot tell the distance. A start that is too near leaves room for every other path's.
_APERTURES = 25.0


def chain_phases(sensing: Sensing, observed: np.ndarray) -> np.ndarray | None:
    """(N_RF,) unit gains against the first live chain, if the chains clearly disagree.

    Each chain's rows, taken back to the antennas, hold some of the same channel, whatever it is.
    """
    terms = observed.T @ observed.conj() * (sensing.matrix.conj() @ sensing.matrix.T)
    terms = terms.reshape(2 * sensing.live.shape) * (1 - np.eye(sensing.live.shape[1]))[:, None]
    gram, chance = terms.sum(axis=(0, 2)), np.linalg.norm(terms)
    gains = np.exp(1j * np.angle(np.linalg.eigh(gram)[1][:, -1]))
    if not (gains.conj() @ gram @ gains - gram.sum()).real > _MISMATCH_SIGMAS * chance:
        return None
    live = sensing.live.any(axis=0)
    return np.where(live, gains / gains[live.argmax()], 1)


def antenna_phases(frame: Whitened, source: Path | None = None) -> np.ndarray:
    """(N,) unit gains. In a narrow band, they put the strongest path at the source or broadside."""
    whitener, config = frame.whitener, frame.whitener.config
    sensing = whitener.sensing.of_slots(frame.sensing.present)  # without any learnt gains
    if whitener.array.aperture_m * taps_per_metre(config) > _BEAM_SPLIT_TAPS:
        return _by_beam_split(config, sensing.adjoint.apply(frame.values))
    strongest, matrix = np.linalg.svd(frame.values, full_matrices=False)[2][0], sensing.matrix
    loading = 0.1 * sensing.moments[0] * np.eye(len(matrix))
    channel = matrix.conj().T @ np.linalg.solve(matrix @ matrix.conj().T + loading, strongest)
    if source:
        position = whitener.array.position(source.angle_rad, source.elevation_rad, math.inf)
        channel /= response(config, whitener.array.lengths(position), np.zeros(1))[0]
    return np.exp(1j * np.angle(channel))


def starts(
    whitener: Whitener, search: ChainSearch, samples: Sequence[Sample], source: Path | None
) -> Iterator[Gains]:
    """The plainest first: the chains' phases, any phase at the antennas, and then skews too."""
    plain = Gains.plain(whitener.config)
    captures = range(samples[-1].capture + 1)

    def whitened(sample: Sample, gains: Gains) -> Whitened:
        given = sample.frame.observations, sample.frame.present
        return whitener.apply(*given, whitener.new_buffer(), gains.hardware(whitener))

    def phases(capture: int, gains: Gains, is_blind: bool) -> np.ndarray:
        total = np.full(len(gains.chains), 1e-9 + 0j)
        for sample in [each for each in samples if each.capture == capture][:_FRAMES]:
            frame = whitened(sample, gains)
            found = (
                chain_phases(frame.sensing, frame.values) if is_blind else search.match(frame)[1]
            )
            total += 0 if found is None else found
        return plain.chains if is_digital else total / np.abs(total)

    is_digital = whitener.wiring is not None and whitener.wiring.sum(axis=1).max() == 1
    skews = _skews(whitener, samples)
    for gains in (plain, plain._replace(skews=skews)) if skews.any() else (plain,):
        yield gains._replace(chains=np.array([phases(each, gains, False) for each in captures]))
        blind = np.array([phases(each, gains, True) for each in captures])
        frame = whitened(samples[0], gains._replace(chains=blind[0]))
        yield gains._replace(antennas=antenna_phases(frame, source), chains=blind)


def _by_beam_split(config: SystemConfig, antennas: np.ndarray) -> np.ndarray:
    """From a frame taken back to the antennas, (M, N) and ascending.

    The strongest path reaches each antenna at its own delay, which needs no phase. So beam split
    gives its direction, and each antenna's value at its delay gives that antenna's phase.
    """
    array, per_metre = array_of(config), taps_per_metre(config)
    few = np.unique(np.linspace(0, config.num_antennas - 1, _SEARCHED_ANTENNAS).astype(int))
    powers = np.abs(scipy.fft.ifft(antennas[:, few], _FINE * len(antennas), axis=0)) ** 2
    sides = np.ptp(array.coordinates[: min(array.rank, 2)], axis=1) * per_metre * _FINE
    halves = np.minimum(sides, _SEARCHED_DIRECTIONS ** (1 / len(sides)) / 2).astype(int)
    grid = np.meshgrid(*(np.arange(-half, half + 1) / max(half, 1) for half in halves))
    positions = np.zeros((grid[0].size, 4))
    positions[:, : len(grid)] = np.reshape(grid, (len(grid), -1)).T
    positions = positions[(positions**2).sum(axis=1) <= 1]
    positions[:, 2] = np.sqrt(1 - (positions**2).sum(axis=1)) * (array.rank == 3)
    positions[:, 3] = 1 / (_APERTURES * array.aperture_m)

    reach = int(sides.max() / 2) + 1
    profile = scipy.ndimage.uniform_filter1d(powers.sum(axis=1), reach, mode="wrap")
    delays = profile[: max(int(_FINE * delay_window(config)[1]), 1)].argmax() + np.arange(
        -reach, reach + 1
    )
    shifts = np.rint(array.lengths(positions)[:, few] * per_metre * _FINE).astype(int)
    scores = [
        powers[(delay + shifts) % len(powers), np.arange(len(few))].sum(axis=1) for delay in delays
    ]
    delay, position = np.unravel_index(np.argmax(scores), np.shape(scores))
    fractions = band_fractions(config)
    wave = response(config, array.lengths(positions[position]), fractions)
    values = np.exp(2j * np.pi * fractions * delays[delay] / _FINE) @ (antennas * wave.conj())
    return np.exp(1j * np.angle(values))


def _skews(whitener: Whitener, samples: Sequence[Sample]) -> np.ndarray:
    """The taps by which each chain's delay profile lags that of the first live one."""
    config, live = whitener.config, whitener.live_rows.any(axis=0)
    stored = chain_response(config, None, config.chain_skews_s).conj()
    factors, total = pilot_symbols(config).conj()[..., None] * stored, 0.0
    for _, frame in samples:
        slots = (np.nan_to_num(frame.observations) * factors)[frame.present][:, whitener.rows]
        powers = np.abs(scipy.fft.ifft(slots, _FINE * config.num_subcarriers, axis=1)) ** 2
        spectra = scipy.fft.fft(powers / powers.sum().clip(1e-300), axis=1)
        total += (spectra * spectra[..., [live.argmax()]].conj()).sum(axis=0)
    period = _FINE * config.num_subcarriers // config.pilot_comb
    lags = scipy.fft.ifft(total, axis=0).real[:period].argmax(axis=0)
    return ((lags + period // 2) % period - period // 2) * live / _FINE
