"""All that is decided before a frame is fitted."""

import math
from enum import Enum, auto
from typing import NamedTuple

from .diffuse.kalman import Filtered
from .noise.interferers import Interferer
from .slots.starts import Alignment

_RAYS_TESTED_EVERY = 8  # frames, between tests of many tracked rays for terms and for faults
_BRIEF_SHARE = 0.04  # of the frame's energy, for a ray of a brief fit
_STARTS_FOR_RAYS = 2  # of the slots' alignment


class Check(Enum):
    NEVER = auto()
    IF_CHANGED = auto()  # not while many tracked rays fit as well as they did
    ALWAYS = auto()


class Plan(NamedTuple):
    """The defaults are a cold frame's.

    Attributes:
        work: the most for the paths and the diffuse term.
        known_noise: the given variance, in the frame's scaled units.
        terms: whether paths are tested for a gain and an envelope.
        hardware: whether the frame is tested for errors of the hardware.
        searches: for new paths, though there are tracks.
        min_share: if set, rays come one at a time, and after the first need so much of the energy.
        keeps_to_beams: rays must be apart from each other, and inside the combiner's beams.
        is_brief: the field's filter gives the channel, so weak tracks are given up.
        filtered: this frame through that filter.
        tries_fast_path: the last frame was a few rays or held terms, and white noise.
        keeps_timing: slots that have their own delays can be put at the tracks' timing.
        baseline_noise: in the caller's units, of the last frame that a thorough search found empty.
        interferers, last_alignment: the last frame's, to start from.
        alignment: of this frame's slots, if it is known.
        max_starts: of that alignment, to try.
    """

    work: float = math.inf
    known_noise: float | None = None
    terms: Check = Check.ALWAYS
    hardware: Check = Check.ALWAYS
    searches: bool = True
    min_share: float = 0.0
    keeps_to_beams: bool = False
    is_brief: bool = False
    filtered: Filtered | None = None
    tries_fast_path: bool = False
    keeps_timing: bool = False
    baseline_noise: float = 0.0
    interferers: tuple[Interferer, ...] = ()
    last_alignment: Alignment | None = None
    alignment: Alignment | None = None
    max_starts: int | None = None


class Past(NamedTuple):
    """How the last frame ended. The defaults are those before any."""

    frames: int = 0  # that have been tracked
    was_sparse: bool = False  # a few rays and noise
    holds_terms: bool = False
    was_white: bool = True  # its noise
    had_fault: bool = False
    baseline_noise: float = 0.0
    interferers: tuple[Interferer, ...] = ()
    alignment: Alignment | None = None


def plan_frame(past: Past, work: float, known_noise: float | None) -> Plan:
    periodic = Check.IF_CHANGED if past.frames % _RAYS_TESTED_EVERY else Check.ALWAYS
    is_steady = past.frames > 0 and (past.was_sparse or past.holds_terms)
    return Plan(
        work,
        known_noise,
        terms=periodic,
        hardware=Check.ALWAYS if past.had_fault else periodic,
        tries_fast_path=is_steady and past.was_white and not past.alignment,
        keeps_timing=past.was_sparse,
        baseline_noise=past.baseline_noise,
        interferers=past.interferers,
        last_alignment=past.alignment,
    )


def brief(plan: Plan, searches: bool) -> Plan:
    """Only the strongest rays, for the list of paths and to look for faults."""
    return plan._replace(
        terms=Check.NEVER, searches=searches, min_share=_BRIEF_SHARE, is_brief=True
    )


def only_rays(min_share: float = 0.0, work: float = math.inf) -> Plan:
    """No term may make up for the hardware, or for a wrong reading of the frame."""
    return Plan(
        work,
        terms=Check.NEVER,
        hardware=Check.NEVER,
        min_share=min_share,
        max_starts=_STARTS_FOR_RAYS,
    )
