"""Matched filters for many candidate places at once, and the delays that they show."""

import numpy as np

from .jit import brief_kernel, helper, kernel
from .lanes import LANES, conj, load, load_real, phasor, splat, store, store_interleaved, total


@helper
def _dechirp(
    block: np.ndarray, bend: np.ndarray, curvature: float, positions: np.ndarray, out: np.ndarray
) -> None:
    count, scale = len(positions), load_real(bend, 0) * curvature
    for n in range((count + 1) // 2):  # the chirp is symmetric
        chirp = phasor(scale * (positions[n] * positions[n]))
        store(out, n, load(block, n) * chirp)
        store(out, count - 1 - n, load(block, count - 1 - n) * chirp)


@kernel
def match_places(
    backprojection: np.ndarray,
    frequencies: np.ndarray,
    positions: np.ndarray,
    sines: np.ndarray,
    curvatures: np.ndarray,
    flat: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[i, m] = a(place i, f_m)^H z_m, with a the Fresnel response of unit elements.

    `frequencies` is real lanes of f / c, and `flat` is scratch. Places of one curvature should be
    neighbours: they share a chirp, after which each is a polynomial for Horner's rule. Four run
    at once to keep the processor busy.
    """
    spacing = positions[1] - positions[0]
    for b in range(backprojection.shape[0]):
        frequency = load_real(frequencies, b)
        first = 0
        while first < len(sines):
            if first == 0 or curvatures[first] != curvatures[first - 1]:
                _dechirp(backprojection[b], frequencies[b], curvatures[first], positions, flat)
            last = first
            while (
                last < min(first + 3, len(sines) - 1) and curvatures[last + 1] == curvatures[first]
            ):
                last += 1
            group = first, min(first + 1, last), min(first + 2, last), last
            w0 = phasor(frequency * (spacing * sines[group[0]]))
            w1 = phasor(frequency * (spacing * sines[group[1]]))
            w2 = phasor(frequency * (spacing * sines[group[2]]))
            w3 = phasor(frequency * (spacing * sines[group[3]]))
            s0 = s1 = s2 = s3 = splat(0j)
            for n in range(len(positions)):
                value = load(flat, n)
                s0, s1, s2, s3 = s0 * w0 + value, s1 * w1 + value, s2 * w2 + value, s3 * w3 + value
            sums = s0, s1, s2, s3
            for member in range(last - first + 1):
                centring = phasor(frequency * (-positions[-1] * sines[first + member]))
                store_interleaved(out, (first + member, b * LANES), sums[member] * centring)
            first = last + 1


@helper
def _power_at(spectrum: np.ndarray, index: int) -> float:
    return spectrum[index].real * spectrum[index].real + spectrum[index].imag * spectrum[index].imag


@brief_kernel
def spectrum_peaks(spectra: np.ndarray, out: np.ndarray) -> None:
    """For each circular spectrum: its peak's place in bins, its power, the mean, the background.

    The background is the mean without the bins that are far above it.
    """
    size = spectra.shape[1]
    for row in range(spectra.shape[0]):
        spectrum = spectra[row]
        peak, highest, whole = 0, 0.0, 0.0
        for index in range(size):
            value = _power_at(spectrum, index)
            whole += value
            if value > highest:
                peak, highest = index, value
        background = 0.0
        for index in range(size):
            value = _power_at(spectrum, index)
            background += value if value < 4 * whole / size else 0.0
        out[3, row] = background / size
        before, at = _power_at(spectrum, peak - 1) ** 0.5, highest**0.5
        after = _power_at(spectrum, (peak + 1) % size) ** 0.5
        shift = (after - before) / max(2 * (2 * at - before - after), 1e-30)
        top = at + (after - before) * shift / 4
        out[0, row], out[1, row], out[2, row] = peak + shift, top * top, whole / size


@kernel
def match_antennas(
    backprojection: np.ndarray,
    frequencies: np.ndarray,
    stride: float,
    lengths: np.ndarray,
    gains: np.ndarray,
    paths: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[l, n] = sum over m of conj(path l at antenna n) z[n, m]: what each antenna has left.

    `stride` is the step in f / c from one block to the next, `lengths` (paths, N) are extra
    lengths, `gains` is complex lanes by row, and `scratch` complex lanes (2, N).
    """
    turns, sums = scratch[0], scratch[1]
    for path in range(lengths.shape[0]):
        for n in range(lengths.shape[1]):
            store(turns, n, phasor(stride * lengths[path, n]))
            store(sums, n, splat(0j))
        for b in range(backprojection.shape[0] - 1, -1, -1):  # Horner's rule across the blocks
            gain = conj(load(gains, (paths[path].row, b)))
            for n in range(lengths.shape[1]):
                term = gain * load(backprojection, (b, n))
                store(sums, n, load(sums, n) * load(turns, n) + term)
        for n in range(lengths.shape[1]):
            out[path, n] = total(
                load(sums, n) * phasor(load_real(frequencies, 0) * lengths[path, n])
            )
