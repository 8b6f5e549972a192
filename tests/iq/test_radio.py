"""The emulated radio."""

import numpy as np
import pytest
from bench_radio import LINK
from chance import in_most_scenes
from helpers import change, db
from panel import FREE

from nfbpd_core import Emulator, Impairments, RadioFaults, hybrid_beams, make_estimator, nmse
from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.link.equaliser import Decoder
from nfbpd_core.metrics import aligned
from nfbpd_core.sim.radio import Radio, link_model


class Loop:
    def __init__(self, config, faults=None, **keywords):
        model = change(link_model(config), motion_m=0)
        emulator = Emulator(config, model=model, users=config.num_users, **keywords)
        self.config, self.truth = config, emulator.next_round()
        self.radio, self.receiver = Radio(emulator, faults), make_front_end(config)
        users = range(config.num_users)
        self._sent = np.stack([self.radio.waveform.samples(user) for user in users], axis=1)

    def pieces(self, count):
        return list(self.radio.hear(np.tile(self._sent, (count, 1))))

    def frames(self, count):
        return [each for piece in self.pieces(count) for each in self.receiver.add(piece.samples)]

    def estimates(self, frame):
        return [make_estimator("bpd-refined", self.config).estimate(own) for own in frame.slots]

    def worst_db(self, frame):
        pairs = zip(self.estimates(frame), self.truth, strict=True)
        hertz = self.config.frequencies_hz
        return db(max(nmse(aligned(e.channel, t.channel, hertz), t.channel) for e, t in pairs))


@in_most_scenes
def test_its_offsets_are_those_that_a_receiver_finds(seed):
    loop = Loop(change(LINK, num_users=2), RadioFaults(-0.3, 150, 2, 500), snr_db=20, seed=seed)
    assert loop.worst_db(loop.frames(30)[-1]) < -33
    found = loop.receiver.counters()
    assert found["frequency_offset_hz"] / LINK.bandwidth_hz * 64 == pytest.approx(-0.3, abs=1e-3)
    assert found["clock_offset_ppm"] == pytest.approx(150, abs=15)


def test_settling_spoils_the_start_of_each_slot():
    clean, slow = (Loop(LINK, RadioFaults(settling=n), snr_db=200).pieces(2) for n in (0, 5))
    apart = np.vstack([a.samples - b.samples for a, b in zip(clean, slow, strict=True)])
    spoilt = abs(apart[: 14 * 80]).max(axis=1).reshape(14, 80) > 1e-4
    assert spoilt[7:, :5].all()
    assert not spoilt[1:7].any()
    assert not spoilt[:, 5:].any()


def test_it_starts_late_and_loses_samples():
    pieces = Loop(LINK, RadioFaults(start=77, overflow=0.5)).pieces(100)
    assert pieces[0].first == 77
    assert 60 * 1120 < sum(len(each.samples) for each in pieces) < 90 * 1120


@pytest.mark.parametrize("layout", ["full", "subarrays"])
def test_it_obeys_the_beams(layout):
    config = change(LINK, num_users=2, data_symbols=12, combiner_layout=layout)
    loop, decoder = Loop(config), Decoder(config)
    before = loop.frames(3)[-1]
    loop.radio.take_beams(hybrid_beams(config, loop.estimates(before), bits=3))
    after = loop.frames(3)[-1]
    blind, steered = (np.mean([u.evm_db for u in decoder.decode(f.data)]) for f in (before, after))
    assert steered < blind - 6


@pytest.mark.parametrize(
    ("faults", "field"),
    [
        ({"spurs": 2}, "noisy_subcarriers"),
        ({"bursts": 1}, "noisy_slots"),
        ({"noisy_chain_db": 10}, "noisy_chains"),
        ({"interferer_db": 3}, "interferers"),
    ],
)
def test_the_hardwares_impairments_reach_the_estimator(faults, field):
    config = change(LINK, num_slots=16, guard_subcarriers=2)
    found = []  # such faults may also cost the sync
    for loop in (Loop(config, impairments=Impairments(**faults), seed=seed) for seed in range(12)):
        for frame in loop.frames(8)[-1:]:
            found.append((bool(getattr(loop.estimates(frame)[0], field)), loop.worst_db(frame)))
    assert sum(is_named and level < -18 for is_named, level in found) >= 3


def free_capture(config, count, **faults):
    emulator = Emulator(config, model=link_model(config), users=config.num_users, snr_db=200)
    radio = Radio(emulator, RadioFaults(**faults))
    sent = np.stack([radio.waveform.samples(user) for user in range(config.num_users)], axis=1)
    return np.vstack([each.samples for each in radio.hear(np.resize(sent, (count, len(sent.T))))])


def test_each_free_user_has_its_crystal_and_the_switch_its_start():
    config = change(FREE, num_users=2, dwell_samples=500)
    front_end = make_front_end(config)
    samples = free_capture(config, 50_000, crystal_ppm=(7, -3), settling=40, switch_late=2222)
    assert len(list(front_end.receive([samples]))) >= 5
    found = front_end.counters()["users"]
    assert [each["frequency_offset_hz"] for each in found] == pytest.approx([196e3, -84e3], abs=50)
    assert [each["clock_offset_ppm"] for each in found] == pytest.approx([-7, 3], abs=0.7)
    assert front_end.switch.first_sample == pytest.approx(2222, abs=20)


def test_a_linewidth_makes_the_phase_walk_by_its_formula():
    steady, walking = (free_capture(FREE, 200_000, linewidth_hz=each)[200:, 0] for each in (0, 500))
    steps = np.diff(np.unwrap(np.angle(walking * steady.conj()))[::100])
    assert np.var(steps) == pytest.approx(2 * np.pi * 500 * 100 / FREE.bandwidth_hz, rel=0.15)


@in_most_scenes
def test_a_switch_on_its_own_clock_drifts_out_of_step(seed):
    loop = Loop(LINK, RadioFaults(switch_ppm=200), snr_db=15, seed=seed)
    assert 20 < len(loop.frames(200)) < 120
    assert loop.receiver.counters()["switch_late_samples"] == pytest.approx(40, abs=12)


def test_jitter_gives_each_slot_its_own_delay():
    steady, late = (free_capture(FREE, 6000, slot_jitter=each)[:5120, 0] for each in (0, 9))
    periods = (np.fft.fft(each.reshape(16, 320)[1:, 100:228]) for each in (steady, late))
    lags = np.abs(np.fft.ifft(next(periods).conj() * next(periods))).argmax(axis=1)
    lags = (lags + 64) % 128 - 64
    assert (np.abs(lags).max() <= 9, np.std(lags) > 3) == (True, True)
