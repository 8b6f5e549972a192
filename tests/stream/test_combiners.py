"""Combiners by checksum: in messages, in the collector, in recordings, and over samples."""

import json
import threading
from fractions import Fraction

import numpy as np
import pytest
from helpers import SMALL, change, db, frames, gaussian

from nfbpd_core import Emulator, RadioFaults, Recording, SystemConfig, read_combiner
from nfbpd_core.files.config_file import config_to_toml
from nfbpd_core.files.recording import Recorder
from nfbpd_core.frames import Frame, FrameId, Run, SlotId
from nfbpd_core.iq import make_front_end
from nfbpd_core.methods.base import Uncertainty
from nfbpd_core.metrics import judged_nmse
from nfbpd_core.model.combiner_set import Combiner, CombinerSet, announce, announced
from nfbpd_core.sim.radio import Radio, link_model
from nfbpd_core.stream.aimer import Aimer
from nfbpd_core.stream.collector import Collector
from nfbpd_core.stream.link_wire import encode_combiner

TINY = SystemConfig(6, 2, 4, 2)


def some(seed):
    return Combiner.of(gaussian(seed, *TINY.combiner_shape).astype(np.complex64))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda m: m[:-1], "header implies"),
        (lambda m: m[:48] + b"\1" + m[49:], "but its header says"),
        (lambda m: m[:48] + np.float32(np.nan).tobytes() + m[52:], "NaN"),
        (lambda m: m[:36] + b"\7" + m[37:], "expects 2 x 2 x 6"),
    ],
)
def test_a_damaged_message_is_explained(spoil, words):
    message = encode_combiner(TINY, FrameId(), some(0))
    assert np.array_equal(read_combiner(TINY, message), some(0).weights)
    with pytest.raises(ValueError, match=words):
        read_combiner(TINY, spoil(message))


def test_a_combiner_in_use_stays_known_while_others_come_and_go():
    announce(kept := some(1))
    for seed in range(2, 600):
        announce(some(seed))
        assert CombinerSet(TINY).find(kept.checksum, 0) is kept
    assert announced(TINY, some(2).checksum) is None


def test_the_collector_counts_unknown_and_mixed_combiners(caplog):
    announce(known := some(700))
    collector, values = Collector(TINY, min_share=0), np.ones(TINY.slot_shape, np.complex64)
    names = [(0, 0, 99), (0, 1, 99), (1, 0, known.checksum), (1, 1, 0), (2, 0, 0), (2, 1, 0)]
    closed = [
        frame
        for number, slot, checksum in names
        for frame in collector.add(
            Run(SlotId(0, number, slot, combiner=checksum), 0, values[None]), 0
        )
    ]
    assert [(each.id.frame, each.slots_used) for each in closed] == [(1, 1), (2, 2)]
    assert closed[0].combiner is known.weights
    assert closed[1].combiner is None
    assert collector.skipped == {"unknown_combiner": 3}
    assert "checksum 0x00000063" in caplog.text


def test_the_emulator_obeys_so_many_frames_later():
    emulator, cycle = (
        Emulator(config := change(TINY, combiner_cycle=2), users=2),
        CombinerSet(config),
    )
    next(emulator)
    emulator.obey(some(0).weights, lag=2)
    used = [Combiner.of(next(emulator).combiner).checksum for _ in range(9)]
    first, second = (each.checksum for each in cycle.cycle)
    assert used == [first, second, second, first, first] + [some(0).checksum] * 4


def test_the_aimer_waits_for_a_round_and_forgets_a_user_who_has_gone():
    published, asked = threading.Semaphore(0), []

    def user(index):
        return Uncertainty(1, 1.0, lambda _, count: asked.append(index) or gaussian(0, count, 6))

    def one_round(*users):
        rounds, asked[:] = aimer.rounds, []
        for index in users:
            aimer.note(index, user(index))
        while aimer.rounds == rounds or not asked:
            assert published.acquire(timeout=30)
        aimer.stop()
        aimer.start()
        return list(asked)

    aimer = Aimer(TINY, CombinerSet(TINY).first, lambda *_: published.release())
    aimer.note(0, user(0))
    aimer.note(1, user(1))
    aimer.start()
    one_round(0, 1)
    rounds = aimer.rounds
    aimer.note(0, user(0))
    assert published.acquire(timeout=30)
    assert [one_round(0, 0) for _ in range(20)][::19] == [[0, 1], [0]]
    aimer.stop()
    assert aimer.rounds > rounds


def record(path, seeds):
    recorder = Recorder(path, "slots", TINY, CombinerSet(TINY).first.weights)
    recorder.open()
    for number, seed in enumerate(seeds):
        frame = Frame(FrameId(frame=number), np.ones(TINY.frame_shape), np.ones(2, bool))
        recorder.write_frame(frame._replace(combiner=seed and some(seed).weights))
    recorder.close()
    return path.with_suffix(".sigmf-meta")


def test_a_recording_stores_each_combiner_once(tmp_path):
    meta = record(tmp_path / "r", [None, 1, 2, 1])
    assert meta.read_text().count("nfbpd:weights") == 2
    found = list(Recording(meta).frames())
    assert np.array_equal(
        [each.combiner for each in found[1:]], [some(k).weights for k in (1, 2, 1)]
    )
    assert [each.id.frame for each in found] == [0, 1, 2, 3]


@pytest.mark.parametrize(("weights", "words"), [("AAAA", "are damaged"), (None, "is not stored")])
def test_a_recordings_damaged_combiner_is_named(tmp_path, weights, words):
    meta = record(tmp_path / "r", [1])
    content = json.loads(meta.read_text())
    del content["annotations"][0]["nfbpd:weights"]
    content["annotations"][0] |= {"nfbpd:weights": weights} if weights else {}
    meta.write_text(json.dumps(content))
    with pytest.raises(ValueError, match=words):
        list(Recording(meta).frames())


@pytest.mark.parametrize("timing", ["shared", "free"])
def test_a_capture_that_begins_anywhere_in_a_cycle(nfbpd, tmp_path, timing):
    config = change(
        SMALL,
        combiner_cycle=3,
        combiner_bits=2,
        guard_subcarriers=3,
        timing=timing,
        bandwidth_hz=2e8,
    )
    config = change(config, switch_start_sample=0) if timing == "free" else config
    (trial,) = frames(config, 1, model=link_model(config))
    radio = Radio(Emulator(config, snr_db=15, trace=trial.channel), RadioFaults(0.1, 5))
    length = radio.waveform.num_samples
    pieces = list(radio.hear(np.resize(radio.waveform.samples(0), (10 * length, 1))))
    front_end, cycle = make_front_end(config), CombinerSet(config)
    heard = [
        each
        for first, samples, checksum in pieces
        for each in front_end.add(samples, Fraction(first, 2 * 10**8), checksum)
    ]
    assert len(heard) >= 7
    assert all(each.combiner == cycle.of_frame(each.id.frame).checksum for each in heard)

    np.save(tmp_path / "x.npy", np.vstack([each.samples for each in pieces])[length:])
    (tmp_path / "c.toml").write_text(config_to_toml(config))
    files = tmp_path / "x.npy", "--config", tmp_path / "c.toml", "-o", tmp_path / "h.npy"
    status, output = nfbpd("estimate", "--iq", *files)
    assert (status, "the first frame has version" in output) == (0, True)
    errors = [
        judged_nmse(h, trial.channel, config, is_iq=True) for h in np.load(tmp_path / "h.npy")
    ]
    assert db(max(errors)) < -25
