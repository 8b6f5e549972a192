"""Whole frames in one message, and estimates as their paths alone."""

import json

import numpy as np
import peer
import pytest
from arrays import ARRAYS, SIZES
from chance import in_most_scenes
from helpers import MOVING, SMALL, SMALL_FLAGS, TABLE_2, change, db, frames
from hypothesis import given
from hypothesis import strategies as st

from nfbpd_core import ChannelModel, Estimate, Path, make_estimator, nmse, read_estimate
from nfbpd_core.frames import FrameId, Result
from nfbpd_core.stream.wire import Codec, WireError


def as_paths(config, estimate):
    return Codec(config).encode_estimate(Result(FrameId(), estimate), paths_only=True)


def test_a_frame_is_its_slots():
    (trial,), codec = frames(SMALL, 1), Codec(SMALL)
    first, values = codec.decode_slots(peer.frame_message(trial.observations, 5, user=2))
    assert first[:3] == (2, 5, 0)
    assert np.array_equal(values, trial.observations)


@pytest.mark.parametrize(
    ("fields", "cut", "reason"),
    [({"slot": 1}, 0, "index"), ({"slots": 7}, 0, "size"), ({}, 8, "length")],
)
def test_a_wrong_frame_is_refused(fields, cut, reason):
    message = peer.frame_message(frames(SMALL, 1)[0].observations, **fields)
    with pytest.raises(WireError) as error:
        Codec(SMALL).decode_slots(message[: len(message) - cut])
    assert error.value.reason == reason


@pytest.mark.parametrize("flags", [("--lossless",), ("--subscribe", 0)])
def test_the_receiver_takes_frames_and_slots_mixed(flags):
    trials, estimator = (
        frames(SMALL, 6, model=MOVING),
        make_estimator("bpd-refined", SMALL, track=True),
    )
    trials[2].observations[3] = np.nan
    with peer.receiver(*SMALL_FLAGS, *flags, lossless=len(flags) == 1) as link:
        for trial in trials:
            known = trial.observations, trial.frame
            link.send(
                peer.slot_messages(*known) if trial.frame % 2 else [peer.frame_message(*known)]
            )
            expected = estimator.estimate(
                trial.observations, np.isfinite(trial.observations[:, 0, 0])
            )
            assert np.array_equal(link.receive()[1], expected.channel)
        assert link.receiver.stop() == 0
    counts = link.receiver.counters()
    assert (counts["received"], counts["used"], counts["not_finite"]) == (48, 47, 1)


@pytest.mark.parametrize(
    "config",
    [
        TABLE_2,
        change(
            TABLE_2, fft_order=True, guard_subcarriers=5, subcarrier_grid="fft", num_subcarriers=127
        ),
        change(SMALL, num_subcarriers=1, num_slots=16),
        *(change(SIZES, **keys) for keys in ARRAYS.values()),
    ],
)
@in_most_scenes
def test_rays_are_rebuilt_with_little_loss(config, seed):
    """On one subcarrier, an envelope now and then fits two close rays better. Its loss is said."""
    estimator, errors, envelopes = make_estimator("bpd-refined", config), np.zeros(2), 0
    for trial in frames(config, 4, snr_db=15, seed=seed, model=ChannelModel(3)):
        whole = estimator.estimate(trial.observations)
        message = as_paths(config, whole)
        assert len(message) < 2500
        rebuilt = read_estimate(config, message)
        ratios = [nmse(each.channel, trial.channel) for each in (whole, rebuilt)]
        if estimator.fitter.paths.envelopes:
            envelopes += 1
            assert rebuilt.predicted_nmse_db == pytest.approx(db(ratios[1]), abs=2)
        else:
            errors += ratios
    assert envelopes <= (config.num_subcarriers == 1)
    assert db(errors[1]) < db(errors[0]) + (1 if config.num_subcarriers > 1 else 3)


@pytest.mark.parametrize("model", [ChannelModel(4, rays=20), ChannelModel(gains="independent")])
def test_what_is_lost_is_said(model):
    (trial,) = frames(TABLE_2, 1, model=model)
    whole = make_estimator("bpd-refined", TABLE_2).estimate(trial.observations)
    message = as_paths(TABLE_2, change(whole, paths=whole.paths[:32]))
    rebuilt = read_estimate(TABLE_2, message)
    lost_db = db(nmse(rebuilt.channel, whole.channel))
    assert peer.parse(message)[2]["lost_db"] == pytest.approx(lost_db, abs=1)
    assert rebuilt.predicted_nmse_db == pytest.approx(
        db(nmse(rebuilt.channel, trial.channel)), abs=1
    )
    assert rebuilt.poor_fit


@pytest.mark.parametrize("paths", [(), (Path(np.nan, 5, 1),), (Path(0.3, 5, 1),)])
def test_an_empty_estimate_is_rebuilt_as_zeros(paths):
    message = as_paths(SMALL, Estimate(np.zeros(SMALL.channel_shape, np.complex64), paths))
    assert not read_estimate(SMALL, message).channel.any()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(
    st.integers(0, 2),
    st.lists(
        st.dictionaries(st.sampled_from(list(vars(Path(0, 0, 0)))), st.none() | st.floats()),
        max_size=2,
    ),
    st.none() | st.floats() | st.text(max_size=2),
)
def test_any_paths_are_rebuilt_or_refused(rows, paths, lost_db):
    text = json.dumps({"paths": paths, "lost_db": lost_db, "predicted_nmse_db": -30}).encode()
    header = peer.HEADER.pack(b"NFBP", 1, 4, 0, 0, 0, 0, 0, rows, 1, 0, 8, len(text))
    try:
        estimate = read_estimate(SMALL, header + np.ones(rows, "<c8").tobytes() + text)
    except WireError:
        return
    assert (estimate.channel.shape, len(estimate.paths)) == (SMALL.channel_shape, rows)


def test_the_receiver_sends_paths_and_the_source_block_rebuilds_them():
    from gnuradio import blocks, gr, nfbpd

    (trial,) = frames(SMALL, 1, snr_db=20)
    with peer.receiver(*SMALL_FLAGS, "--paths-only") as link:
        link.send([peer.frame_message(trial.observations)])
        message = link.estimates.recv()
        assert peer.parse(message)[0].kind == 4
        source = nfbpd.zmq_estimate_source(
            SMALL, peer.ANY_PORT, bind=True, lossless=True, idle_s=0.3
        )
        top, sink = gr.top_block(), blocks.vector_sink_c(48 * 64)
        top.connect(source, sink)
        top.start()
        with link.slots.context.socket(link.slots.type) as socket:
            socket.connect(source.address)
            socket.send(message)
            top.wait()
    assert db(nmse(np.reshape(sink.data(), (48, 64)), trial.channel)) < -35
