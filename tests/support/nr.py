"""TS 38.211's SRS as it is written, one resource element at a time; and simulated captures of it.

Only the numbers of the two tables come from the product.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from helpers import gaussian

from nfbpd_core import SystemConfig, random_combiner
from nfbpd_core.nr.tables import BANDWIDTHS, SHORT_PHASES


def system(*resources, **keys):
    """20 resource blocks at 30 kHz, unless the keys say otherwise."""
    usual = {"carrier_hz": 3.5e9, "num_subcarriers": 256, "nr_resource_blocks": 20}
    usual |= {"num_antennas": 32, "num_slots": 12}
    keys = usual | {"bandwidth_hz": 30e3 * (usual | keys)["num_subcarriers"]} | keys
    return SystemConfig(srs=[{"c_srs": 4} | each for each in resources or [{}]], **keys)


@functools.cache
def gold(c_init, length):
    x1, x2 = [1] + [0] * 30, [c_init >> i & 1 for i in range(31)]
    for n in range(1600 + length):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return [(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(length)]


def low_papr(u, v, alpha, m_zc):
    n = np.arange(m_zc)
    if m_zc < 36:
        return np.exp(1j * alpha * n) * np.exp(1j * SHORT_PHASES[m_zc][u] * np.pi / 4)
    n_zc = max(p for p in range(2, m_zc) if all(p % d for d in range(2, int(p**0.5) + 1)))
    q_bar = n_zc * (u + 1) / 31
    q, m = math.floor(q_bar + 1 / 2) + v * (-1) ** math.floor(2 * q_bar), n % n_zc
    return np.exp(1j * alpha * n) * np.exp(-1j * np.pi * q * m * (m + 1) / n_zc)


def frequency_index(srs, b, n_srs):
    m = BANDWIDTHS[srs.c_srs].tolist()
    sizes = [1] + [m[i - 1] // m[i] for i in (1, 2, 3)]
    if b <= srs.b_hop:
        return 4 * srs.n_rrc // m[b] % sizes[b]
    below = math.prod(sizes[srs.b_hop + 1 : b])
    if sizes[b] % 2:
        f_b = sizes[b] // 2 * (n_srs // below)
    else:
        rest = n_srs % (below * sizes[b])
        f_b = sizes[b] // 2 * (rest // below) + rest // (2 * below)
    return (f_b + 4 * srs.n_rrc // m[b]) % sizes[b]


def subframe_slots(config):
    return round(config.bandwidth_hz / config.num_subcarriers / 15e3)


def grid(config, srs, slot):
    """(ports, 14, subcarriers) of one resource, in an NR slot counted from radio frame 0."""
    out = np.zeros((srs.ports, 14, 12 * config.nr_resource_blocks), complex)
    frame_slots = 10 * subframe_slots(config)
    n_f, n_s = slot // frame_slots % 1024, slot % frame_slots
    occasion, rest = divmod(frame_slots * n_f + n_s - srs.period_offset, srs.period_slots)
    m_sc = [12 * m // srs.comb for m in BANDWIDTHS[srs.c_srs].tolist()]
    n_max, c = {2: 8, 4: 12}[srs.comb], gold(srs.sequence_id, 8 * 14 * frame_slots)
    for i, step in np.ndindex(srs.ports * (not rest), srs.symbols):
        at = n_s * 14 + srs.first_symbol + step
        f_gh = sum(c[8 * at + m] * 2**m for m in range(8)) % 30 * (srs.hopping == "group")
        v = c[at] if srs.hopping == "sequence" and m_sc[srs.b_srs] >= 72 else 0
        n_cs = (srs.cyclic_shift + n_max * i // srs.ports) % n_max
        k_tc = srs.comb_offset
        if srs.ports == 4 and i in (1, 3) and srs.cyclic_shift >= n_max / 2:
            k_tc = (k_tc + srs.comb // 2) % srs.comb
        n_srs = occasion * srs.symbols // srs.repetition + step // srs.repetition
        k_0 = 12 * srs.n_shift + k_tc
        k_0 += sum(
            srs.comb * m_sc[b] * frequency_index(srs, b, n_srs) for b in range(srs.b_srs + 1)
        )
        r = low_papr((f_gh + srs.sequence_id) % 30, v, 2 * np.pi * n_cs / n_max, m_sc[srs.b_srs])
        out[i, srs.first_symbol + step, k_0 + srs.comb * np.arange(len(r))] = r
    return out


def prefixes(config, slot):
    """Of an NR slot's symbols, and the sample of the subframe at which the slot begins."""
    size, slots = config.num_subcarriers, subframe_slots(config)
    in_kappa = [144 / slots + 16 * (symbol in (0, 7 * slots)) for symbol in range(14 * slots)]
    samples = [round(each * size * slots / 2048) for each in in_kappa]
    first = slot % slots * 14
    return samples[first : first + 14], sum(samples[:first]) + first * size


def modulate(config, values, slot):
    """(..., samples) of one NR slot, from (..., 14, subcarriers)."""
    size, (lengths, now), out = config.num_subcarriers, prefixes(config, slot), []
    bins = np.zeros((*values.shape[:-1], size), complex)
    bins[..., np.arange(values.shape[-1]) - values.shape[-1] // 2] = values
    for symbol, prefix in enumerate(lengths):
        body = np.fft.ifft(bins[..., symbol, :], norm="ortho")
        body *= np.exp(-2j * np.pi * config.carrier_hz * (now + prefix) / config.bandwidth_hz)
        out, now = [*out, body[..., -prefix:], body], now + prefix + size
    return np.concatenate(out, axis=-1)


def rays(config, rng, sizes=(0.9, 0.35, 0.25), most_taps=4):
    """(M, N): far paths on the default line."""
    steps = np.arange(config.num_subcarriers) / config.num_subcarriers - 0.5
    places = (np.arange(config.num_antennas) - (config.num_antennas - 1) / 2) / 2
    across = np.outer(1 + steps * config.bandwidth_hz / config.carrier_hz, places)
    draws = rng.uniform([0, -0.8, 0.5], [1, 0.8, most_taps], (len(sizes), 3))
    return sum(
        size * np.exp(-2j * np.pi * (turn + across * sine + steps[:, None] * taps))
        for size, (turn, sine, taps) in zip(sizes, draws, strict=True)
    )


class Capture(NamedTuple):
    samples: np.ndarray  # (any, N_RF), from radio frame 0
    grids: np.ndarray  # (NR slots, N_RF, 14, subcarriers), without frequency offsets
    channels: np.ndarray  # (K, M, N)


def capture(config, frames=2, snr_db=15, offsets=(), delays=None, seed=0, **keywords):
    """Each handset has a new phase in each NR slot, and other traffic fills the other symbols.

    `offsets` are the handsets', in subcarriers. `delays(handset, slot)` is in samples, or None
    for silence.
    """
    rng, size = np.random.default_rng(seed), config.num_subcarriers
    channels = np.array([rays(config, rng, **keywords) for _ in range(config.num_users)])
    steps = np.arange(12 * config.nr_resource_blocks) - 6 * config.nr_resource_blocks
    own = np.split(channels[:, size // 2 + steps], np.cumsum([each.ports for each in config.srs]))
    count, slots = 0, []
    while count < frames * config.num_slots:
        slot, sent = len(slots), [grid(config, each, len(slots)) for each in config.srs]
        heard = np.zeros((len(sent) + 1, config.num_rf_chains, 14, len(steps)), complex)
        heard[-1] = gaussian(rng, *heard.shape[1:])
        turns = np.exp(2j * np.pi * rng.random(len(sent)))
        for symbol in np.flatnonzero(np.concatenate(sent).any(axis=(0, 2))):
            rows = random_combiner(config, count // config.num_slots)[count % config.num_slots]
            noise = gaussian(rng, config.num_antennas, len(steps)) * 10 ** (-snr_db / 20)
            heard[-1, :, symbol], count = rows @ noise, count + 1
            for handset, values in enumerate(sent):
                if (late := delays(handset, slot) if delays else 0) is not None:
                    pilots = values[:, symbol] * np.exp(-2j * np.pi * steps * late / size)
                    antennas = np.einsum("pm,pmn->nm", pilots * turns[handset], own[handset])
                    heard[handset, :, symbol] = rows @ antennas
        slots.append(heard)
    parts = np.concatenate([modulate(config, each, at) for at, each in enumerate(slots)], axis=-1)
    for part, offset in zip(parts, offsets, strict=False):
        part *= np.exp(2j * np.pi * offset * np.arange(parts.shape[-1]) / size)
    samples = np.ascontiguousarray(parts.sum(axis=0).T, np.complex64)
    return Capture(samples, np.sum(slots, axis=1).astype(np.complex64), channels)


def misfit(config, user, estimate, truth):
    """The NMSE over the resource blocks that the user sounds, up to a gain and a delay."""
    srs = [each for each in config.srs for _ in range(each.ports)][user]
    slots = range(srs.period_offset, 70 * srs.period_slots, srs.period_slots)
    used = np.flatnonzero(
        sum(np.abs(grid(config, srs, slot)[0]).sum(0) for slot in slots[: srs.hops])
    )
    band = slice(used[0] // 12 * 12, used[-1] // 12 * 12 + 12)
    lowest = (config.num_subcarriers - 12 * config.nr_resource_blocks) // 2
    ours, right = (each[lowest:][band].astype(complex) for each in (estimate, truth))
    overlaps, steps = (ours * right.conj()).sum(axis=1), np.arange(len(ours))
    near = np.abs(np.fft.fft(overlaps, 2**16)).argmax() + np.linspace(-1, 1, 201)
    match = np.abs(np.exp(-2j * np.pi * np.outer(near / 2**16, steps)) @ overlaps).max() ** 2
    return max(1 - match / max(np.vdot(ours, ours).real * np.vdot(right, right).real, 1e-300), 1e-9)
