"""The tracked frame that takes one call of a kernel, against the general loop."""

import weakref

import numpy as np
import pytest
import scenes
from arrays import source
from helpers import MOVING, TABLE_2, change, frames, mean_db

from nfbpd_core import make_estimator, nmse
from nfbpd_core.kernels import fast_path
from nfbpd_core.kernels.paths.posterior import DELAY

PANEL = change(TABLE_2, array_shape=(16, 16))
STEADY = change(MOVING, turnover=0)
CLUSTERS = change(STEADY, rays=14)


@pytest.fixture
def outcomes(monkeypatch):
    """What each call of the kernel returned."""
    seen, run = [], fast_path.run
    monkeypatch.setattr(fast_path, "run", lambda *known: seen.append(run(*known)) or seen[-1])
    return seen


def tracker_of(config):
    return make_estimator("bpd-refined", config, track=True)


@pytest.mark.parametrize("config", [TABLE_2, PANEL])
def test_most_frames_take_it_and_as_good_as_cold_ones(config, outcomes):
    shares, losses = [], []
    for trials in (frames(config, 25, model=MOVING, seed=seed) for seed in range(5)):
        outcomes.clear()
        tracked_db = mean_db(tracker_of(config), trials)
        shares.append(sum(stage == fast_path.DONE for stage, *_ in outcomes) / 24)
        losses.append(tracked_db - mean_db(make_estimator("bpd-refined", config), trials))
    assert np.median(shares) > 0.76
    assert np.median(losses) < 0.5


@pytest.mark.parametrize("turnover", [0, 0.08])
def test_it_reports_what_the_general_loop_does(turnover, outcomes):
    quick, general = tracker_of(TABLE_2), tracker_of(TABLE_2)
    general.fitter._fast_path.run = lambda _: (False, None)
    seen, births = set(), 0
    for trial in frames(TABLE_2, 40, model=change(MOVING, turnover=turnover)):
        outcomes.clear()
        ours, theirs = (each.estimate(trial.observations) for each in (quick, general))
        assert len(ours.paths) == len(theirs.paths)
        assert nmse(ours.channel, theirs.channel) < nmse(theirs.channel, trial.channel) / 10
        assert ours.predicted_nmse_db == pytest.approx(theirs.predicted_nmse_db, abs=0.2)
        assert ours.noise_variance == pytest.approx(theirs.noise_variance, rel=3e-3)
        tracks = set(quick.fitter.paths.state.track_ids[quick.fitter.paths.live])
        births += bool(tracks - seen and outcomes and outcomes[0][0] == fast_path.DONE)
        seen |= tracks
    assert (births >= 5) == bool(turnover)  # frames in which the kernel itself replaced a path


def test_steady_tracks_are_predicted_and_seldom_scanned(outcomes):
    tracker = tracker_of(TABLE_2)
    assert mean_db(tracker, frames(TABLE_2, 40, model=STEADY)) < -35
    assert 8 <= sum(outcome[4] for outcome in outcomes) < 24
    assert tracker.history.tracks.track_state.next.is_coarse[:6].sum() <= 2  # the weakest


def test_a_clear_birth_is_taken_in_the_same_call(outcomes):
    old, new = source(TABLE_2, 0.3, 0, 12), source(TABLE_2, -0.6, 0, 20)
    tracker = tracker_of(TABLE_2)
    for seed in range(4):
        channel = 0.8 * old + 0.6 * new if seed == 3 else old  # the same power, and so noise
        (trial,) = frames(TABLE_2, 1, trace=channel, seed=seed)
        level_db = mean_db(tracker, [trial])
    assert outcomes[-1][:2] == (fast_path.DONE, 2)
    assert level_db < -38


def test_tracks_are_predicted_across_dropped_frames():
    trials, tracker = frames(TABLE_2, 16, model=STEADY), tracker_of(TABLE_2)
    mean_db(tracker, trials[:12])
    paths = tracker.fitter.paths
    before = set(paths.state.track_ids[paths.live])
    tracker.skip(3)
    assert mean_db(tracker, trials[15:]) < -33
    assert set(paths.state.track_ids[paths.live]) == before
    assert (tracker.history.tracks.track_state.posterior.shares[:3, DELAY] > 0).all()  # none lost


def shadowed(edges):
    return [scenes.frame(["shadow"], 1, step, edge, step) for step, edge in enumerate(edges)]


def test_a_steady_shadow_is_held_between_refits(outcomes):
    trials, tracker = shadowed([70] * 40), tracker_of(scenes.CONFIG)
    tracked_db = scenes.level_db(tracker, trials)
    assert sum(stage == fast_path.DONE for stage, *_ in outcomes) >= 26
    assert tracked_db < scenes.level_db(make_estimator("bpd-refined", scenes.CONFIG), trials[::4])


@pytest.mark.parametrize("edge", [69, 60, 128])
def test_a_held_shadow_is_refitted_in_the_frame_in_which_its_edge_moves(edge):
    trials, tracker = shadowed([70] * 9 + [edge]), tracker_of(scenes.CONFIG)
    scenes.level_db(tracker, trials[:-1])
    assert tracker.history.holding.is_on
    assert scenes.level_db(tracker, trials[-1:]) < -33


def test_clusters_are_followed_across_gaps_with_little_work():
    rows = []
    for seed in range(3):
        tracker, trials = tracker_of(TABLE_2), frames(TABLE_2, 20, model=CLUSTERS, seed=seed)
        tracker.estimate(trials[0].observations)
        for trial in trials[4::4]:
            tracker.skip(3)
            rows.append((mean_db(tracker, [trial]), tracker.work))
    level, work = np.median(rows, axis=0)
    assert level < -24
    assert work < 8.5


def test_a_user_who_leaves_frees_its_buffers_at_once():
    tracker = make_estimator("bpd-refined", TABLE_2, track=True).clone()
    mean_db(tracker, frames(TABLE_2, 3, model=STEADY))
    fitter = weakref.ref(tracker.fitter)
    del tracker
    assert fitter() is None
