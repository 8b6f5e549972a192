"""The plan for a frame, the choice among its estimates, and the checks that come due."""

import math

import numpy as np
import pytest
from helpers import change, db
from motion import URBAN, fading, follow, observe

from nfbpd_core import make_estimator, nmse, random_combiner
from nfbpd_core.methods.refined.choose import Candidate, Model, choose
from nfbpd_core.methods.refined.plan import Check, Past, Plan, brief, only_rays, plan_frame

SPARSE = Past(frames=3, was_sparse=True)


def test_the_first_frame_has_a_cold_frames_plan():
    assert plan_frame(Past(), 5.0, 0.1) == Plan(work=5.0, known_noise=0.1)


@pytest.mark.parametrize(
    ("past", "is_tried"),
    [
        (SPARSE, True),
        (Past(frames=3, holds_terms=True), True),
        (Past(frames=3), False),
        (SPARSE._replace(frames=0), False),
        (SPARSE._replace(was_white=False), False),
        (SPARSE._replace(alignment=object()), False),
    ],
)
def test_the_fast_path_follows_a_steady_frame_in_white_noise(past, is_tried):
    assert plan_frame(past, math.inf, None).tries_fast_path == is_tried


def test_tracked_rays_are_tested_every_eighth_frame_and_the_hardware_after_any_fault():
    plans = [plan_frame(SPARSE._replace(frames=k), math.inf, None) for k in range(1, 18)]
    assert [k for k, plan in enumerate(plans, 1) if plan.terms is Check.ALWAYS] == [8, 16]
    assert all(plan.hardware is plan.terms for plan in plans)
    plan = plan_frame(SPARSE._replace(had_fault=True), math.inf, None)
    assert (plan.terms, plan.hardware) == (Check.IF_CHANGED, Check.ALWAYS)


def test_a_brief_plan_looks_for_faults_and_one_for_rays_does_not():
    plan = brief(Plan(work=3.0), searches=False)
    assert (plan.terms, plan.hardware, plan.work) == (Check.NEVER, Check.ALWAYS, 3.0)
    assert plan.min_share > 0 and not plan.searches
    assert only_rays().terms is only_rays().hardware is Check.NEVER


def candidate(error, is_validated=False):
    return Candidate(Model.PATHS, np.zeros(1), 1.0, 0.1, error, error, is_validated)


@pytest.mark.parametrize(
    ("candidates", "index"),
    [
        ([candidate(0.2), candidate(0.1)], 1),
        ([None, candidate(0.2), None], 1),
        ([candidate(0.1), candidate(0.1)], 0),
        ([candidate(0.1), candidate(math.nan)], 0),
        ([candidate(0.1), candidate(0.11, is_validated=True)], 1),
        ([candidate(0.1), candidate(0.2, is_validated=True)], 0),
    ],
)
def test_the_least_error_is_chosen_and_a_validated_one_counts_for_more(candidates, index):
    assert choose(*candidates) is candidates[index]


def test_paths_that_held_out_slots_refute_give_way_to_the_field():
    """Of 360 rays behind 16 sums. Paths are at about -1.3 dB, and the field at -3.2."""
    config = change(URBAN, num_slots=4)
    estimator, rng = make_estimator("bpd-refined", config), np.random.default_rng(0)
    errors = []
    for seed in range(24):
        channel = fading(config, 1, seed, clusters=30)[0]
        observations = observe(config, channel, random_combiner(config), rng)
        errors.append(nmse(estimator.estimate(observations).channel, channel))
    assert db(np.mean(errors)) < -2.2


def test_the_filter_is_compared_with_a_full_fit_at_least_every_64_frames():
    estimator, are_brief = make_estimator("bpd-refined", URBAN, track=True), []
    fit = estimator.fitter.fit
    estimator.fitter.fit = lambda frame, plan: are_brief.append(plan.is_brief) or fit(frame, plan)
    follow(URBAN, fading(URBAN, 110, doppler=0.1), estimator=estimator)
    runs = np.diff(np.flatnonzero(np.logical_not([*are_brief, False])))
    assert 32 < runs.max() <= 65
