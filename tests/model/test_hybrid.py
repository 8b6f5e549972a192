"""Beams for hybrid hardware, judged by the formula in docs/link.md."""

import json

import numpy as np
import peer
import pytest
from helpers import SMALL, TABLE_2, change, frames

from nfbpd_core import ChannelModel, Estimate, hybrid_beams, make_estimator, read_beams
from nfbpd_core.frames import FrameId
from nfbpd_core.stream.link_wire import encode_beams
from nfbpd_core.stream.wire import WireError


def truths(trials):
    return [Estimate(each.channel, noise_variance=each.noise_variance) for each in trials]


def responses(config, beams, trials):
    """(M, K, K) from each user to each output, and (M, K) of noise."""
    delays_s = np.take_along_axis(beams.delays_s, beams.lines, axis=1)
    cycles = beams.codes / 2**beams.bits - config.frequencies_hz[:, None, None] * delays_s
    wired = beams.codes >= 0
    analog = np.exp(2j * np.pi * cycles) * wired / np.sqrt(wired.sum(1, keepdims=True).clip(1))
    rows = beams.digital.transpose(1, 0, 2) @ analog
    noise = (abs(rows) ** 2).sum(axis=2) * trials[0].noise_variance
    return rows @ np.stack([each.channel for each in trials], axis=2), noise


def sum_rate(config, beams, trials):
    through, noise = responses(config, beams, trials)
    own = abs(np.einsum("mkk->mk", through)) ** 2
    return np.log2(1 + own / ((abs(through) ** 2).sum(axis=2) - own + noise)).mean(axis=0).sum()


@pytest.mark.parametrize("layout", ["full", "subarrays"])
def test_four_users_keep_the_sum_rate_of_true_channels(layout):
    config = change(TABLE_2, combiner_layout=layout)
    trials, estimator = frames(config, 4, users=4), make_estimator("bpd-refined", config)
    found = [estimator.estimate(each.observations) for each in trials]
    ours, best = (hybrid_beams(config, each, bits=3) for each in (found, truths(trials)))
    assert sum_rate(config, ours, trials) > 0.97 * sum_rate(config, best, trials) > 18
    assert (ours.codes.max(), ours.delays_s.shape, ours.delays_s.min()) == (7, (4, 32), 0)
    assert (ours.codes >= 0).sum(axis=1).tolist() == [256 if layout == "full" else 64] * 4
    assert np.einsum("mkk->mk", responses(config, best, trials)[0]) == pytest.approx(1, abs=1e-2)


def test_time_delays_undo_the_beam_split():
    config = change(TABLE_2, num_rf_chains=1)
    trials = frames(config, 1, model=ChannelModel(1, angle_rad=(0.7, 0.8)))
    ideal = np.log2(1 + 256 * trials[0].paths[0].power / trials[0].noise_variance)
    delayed, plain = (hybrid_beams(config, truths(trials), bits=3, delay_lines=n) for n in (32, 0))
    assert ideal - 0.25 < sum_rate(config, delayed, trials) < ideal
    assert sum_rate(config, plain, trials) < ideal - 2
    assert not plain.delays_s.any()


def test_dead_chains_serve_no_one():
    config = change(SMALL, dead_rf_chains=(2,))
    estimates = truths(frames(config, 4, users=4))
    beams = hybrid_beams(config, estimates[:3])
    assert ((beams.codes[2] == -1).all(), beams.digital[..., 2].any()) == (True, False)
    with pytest.raises(ValueError, match="4 users need as many live RF chains, not 3"):
        hybrid_beams(config, estimates)


def test_the_beam_message():
    beams = hybrid_beams(SMALL, truths(frames(SMALL, 2, users=2)), bits=3, delay_lines=4)
    message = encode_beams(FrameId(0, 9), beams)
    header, values, details = peer.parse(message)
    assert (header.kind, header.frame, header.slots, details["users"]) == (5, 9, 2, [0, 1])
    assert np.array_equal(values.reshape(2, 48, 4), beams.digital)
    np.testing.assert_equal(vars(read_beams(SMALL, message)), vars(beams))
    for changes in {"bits": 2}, {"lines": [[4] * 64] * 4}, {"codes": [[0]]}, {"delays_s": "x"}:
        text = json.dumps(details | changes).encode()
        start = peer.HEADER.pack(*header._replace(json_bytes=len(text)))
        with pytest.raises(WireError, match="beams"):
            read_beams(SMALL, start + values.tobytes() + text)


def test_sizes_that_fill_no_register_in_the_ffts_order():
    config = change(SMALL, num_antennas=37, num_subcarriers=50, fft_order=True)
    trials = frames(config, 2, users=2, snr_db=60)
    through, _ = responses(config, hybrid_beams(config, truths(trials), bits=3), trials)
    assert np.abs(through - np.eye(2)).max() < 1e-2
