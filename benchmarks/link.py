"""The IQ link: accuracy against ideal slots, hybrid beams, and the speed of the sample path."""

import time

import common
import numpy as np
import scipy.fft
from bench_radio import Bench, mean
from gnuradio import blocks, gr, nfbpd
from helpers import TABLE_2, change, frames

from nfbpd_core import Estimate, beamforming_weights, hybrid_beams, make_estimator
from nfbpd_core.beamforming.weights import spectral_efficiency
from nfbpd_core.iq import make_front_end

CONFIG = change(TABLE_2, cyclic_prefix=32)


def accuracy(name, config, snr_db=5, rays=4, trials=16, count=3):
    ours, ideal, found = [], [], 0
    for seed in range(trials):
        bench, rng = Bench(config, seed, rays), np.random.default_rng(seed)
        offset, ppm = rng.choice([-1, 1], 2) * [0.4, 20]
        capture = bench.frames(count + 1, snr_db=snr_db, offset=offset, ppm=ppm, settling=8)
        start = rng.integers(2 * bench.wave.length, bench.wave.num_samples)
        slots = [each.slots[0] for each in make_front_end(config).receive([capture[start:]])]
        ours += list(bench.levels_db(bench.estimates(slots)))
        ideal.append(bench.ideal_db(count, snr_db))
        found += len(slots)
    print(f"{name:32}{mean(ours):8.1f}{mean(ideal):8.1f}{found / trials / count:8.0%}")


def sum_rate(weights, trials):
    channels = np.stack([each.channel for each in trials])
    noise = trials[0].noise_variance
    return sum(spectral_efficiency(w, channels, user, noise) for user, w in enumerate(weights))


def beams(name, config, delay_lines=32, rounds=25):
    trials, estimator = frames(config, 4 * rounds, users=4), make_estimator("bpd-refined", config)
    rates, spent = np.zeros(3), 0.0
    for first in range(0, len(trials), 4):
        group = trials[first : first + 4]
        found = [estimator.estimate(each.observations) for each in group]
        true = [Estimate(each.channel, noise_variance=each.noise_variance) for each in group]
        began = time.perf_counter()
        made = [
            hybrid_beams(config, each, bits=3, delay_lines=delay_lines) for each in (found, true)
        ]
        spent += (time.perf_counter() - began) / 2 / common.unit_s()
        digital = beamforming_weights("zero-forcing", config, true)
        rates += [sum_rate(each, group) for each in (*(b.weights(config) for b in made), digital)]
    shares = f"{rates[0] / rates[1]:10.1%}{rates[0] / rates[2]:10.1%}"
    print(f"{name:32}{rates[0] / rounds:8.1f}{shares}{spent / rounds:8.1f}")


def sample_path(name, config):
    bench = Bench(config)
    wave, receiver = bench.wave, make_front_end(config)
    frame = bench.frames(3)[wave.num_samples : 2 * wave.num_samples]
    windows = frame.reshape(wave.num_symbols, wave.length, -1)[:, wave.prefix :]
    windows = np.ascontiguousarray(windows.transpose(0, 2, 1))

    def ours():
        return sum(len(list(receiver.add(frame))) for _ in range(20))

    def bare():
        for _ in range(20):
            scipy.fft.fft(windows)

    ours()
    assert ours() == 20
    memory = common.peak_mib()
    ratio = np.median([common.seconds(ours) / common.seconds(bare) for _ in range(100)])
    print(f"{name:32}{ratio:8.1f}; memory grew by {common.peak_mib() - memory:.0f} MiB")
    return frame


def flowgraph(frame, estimator=None, count=3000):
    """The `estimator` is None, "lossless" or "live"."""
    top, receiver = gr.top_block(), nfbpd.iq_receiver(CONFIG)
    for chain, samples in enumerate(frame.T):
        source = blocks.vector_source_c(samples.tolist(), True)
        top.connect(source, blocks.head(8, count * len(frame)), (receiver, chain))
    chain, size = [receiver], CONFIG.num_rf_chains
    if estimator:
        chain.append(nfbpd.channel_estimator(CONFIG, lossless=estimator == "lossless"))
        chain[1].prepare()
        size = CONFIG.num_antennas
    top.connect(*chain, blocks.null_sink(8 * CONFIG.num_subcarriers * size))
    rate = count * len(frame) / common.seconds(top.run)
    counts = receiver.counters()
    assert (counts["locks"], counts["broken_frames"], counts["missed_frames"]) == (1, 0, 0)
    estimated = chain[1].counters()["estimates"] / count if estimator else 0
    name = f"{estimator or 'no'} estimator"
    print(f"{name:32}{rate / 1e6:8.1f}{rate * common.unit_s(20):10.0f}{estimated:10.0%}")


if __name__ == "__main__":
    common.print_machine()
    print("time over scipy's bare FFTs, once locked")
    locked = sample_path("pilots alone", CONFIG)
    sample_path("with 48 data symbols", change(CONFIG, data_symbols=48))
    print(f"{'a flowgraph, each of 4 chains':32}{'MS/s':>8}{'in 1 G':>10}{'estimated':>10}")
    flowgraph(locked)
    flowgraph(locked, "lossless", 1000)
    flowgraph(locked, "live", 20000)
    print(f"{'NMSE in dB':32}{'IQ':>8}{'ideal':>8}{'found':>8}")
    accuracy("SNR 5 dB", CONFIG)
    accuracy("SNR 0 dB", CONFIG, 0)
    accuracy("one ray", CONFIG, rays=1)
    accuracy("SNR 20 dB", CONFIG, 20)
    accuracy("the same with guards of 8", change(CONFIG, guard_subcarriers=8), 20)
    print(f"{'four users, 3 bits':32}{'bit/s/Hz':>8}{'of true':>10}{'of ZF':>10}{'G':>8}")
    beams("32 delays a chain", TABLE_2)
    beams("no delays", TABLE_2, 0)
    beams("sub-connected, 32 delays", change(TABLE_2, combiner_layout="subarrays"))
    beams("16 x 16 panel, 32 delays", change(TABLE_2, array_shape=(16, 16)))
