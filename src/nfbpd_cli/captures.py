"""Frames from files of samples: from one stream, or from a capture for each slot."""

import dataclasses
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.files.captures import Capture, Source, files_a_capture
from nfbpd_core.frames import Frame, FrameId, usable_slots
from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.clipping import ClipWatch
from nfbpd_core.iq.free.captures import slots_of_captures, wanted_samples
from nfbpd_core.iq.front_end import FrontEnd, swap_advice
from nfbpd_core.iq.offsets import MOST_PPM
from nfbpd_core.methods import ray_fitter
from nfbpd_core.model.combiner_set import CombinerSet

from . import options

log = logging.getLogger("nfbpd")

_RAYS = 8

Part = tuple[Capture, int, int]  # with its first sample and its end


class Frames(NamedTuple):
    config: SystemConfig
    read: Callable[[], Iterator[Frame]]
    length: int  # for each user


def read_frames(
    args: options.Args,
    sources: Sequence[str],
    config: SystemConfig,
    combiner: np.ndarray,
    decoder: Any = None,
) -> Frames:
    """`decoder` is called with the config, and returns what takes each frame's data."""
    take, slots = decoder and decoder(config), config.num_slots
    if _is_one_stream(args, sources, config) and not (args.per_slot and len(sources) % slots == 0):
        capture = Capture(sources, config, _source(args))
        parts = [(capture, *each) for each in capture.parts]
        is_swept = config.timing == "free" and len(parts) > 1 and len(parts) % slots == 0
        if not (args.per_slot or is_swept):
            readings = [capture]
            if capture.may_be_planar and not args.iq_layout:
                readings.append(Capture(sources, config, _source(args)._replace(is_planar=True)))
            return through_cycle(_from_stream(readings, config, combiner, take), combiner)
    elif args.per_slot or len(sources) % slots == 0:
        parts = [(each, 0, each.length) for each in _each_capture(args, _in_order(sources), config)]
    else:
        raise ValueError(
            f"there are {len(sources)} files, but they must share {config.num_rf_chains} RF "
            f"chains evenly, or there must be one for each of {slots} slots"
        )
    return through_cycle(_from_parts(parts, config), combiner)


def through_cycle(frames: Frames, combiner: np.ndarray) -> Frames:
    """Samples do not say where in a cycle they begin: it is where a few rays fit best."""
    combiners = CombinerSet(frames.config, combiner)
    if len(combiners.cycle) == 1:
        return frames
    first, rays = next(frames.read()), ray_fitter(frames.config, combiner, _RAYS)
    known = np.nan_to_num(first.observations), first.present
    levels = [rays.estimate(*known, each.weights).predicted_nmse_db for each in combiners.cycle]
    version = int(np.nan_to_num(levels).argmin())
    print(f"the first frame has version {version} of the combiner")

    def read() -> Iterator[Frame]:
        for frame in frames.read():
            own = combiners.of_frame(version + frame.id.frame - first.id.frame)
            yield frame.through(combiners.unless_first(own))

    return frames._replace(read=read)


def is_one_capture(args: options.Args, sources: Sequence[str]) -> bool:
    """Whether the files are the chains or the slots of one capture, and not one capture each."""
    config, combiner = options.system(args)
    if args.per_slot or (config.timing == "free" and not len(sources) % config.num_slots):
        return True
    if not _is_one_stream(args, sources, config):
        return False
    if files_a_capture(sources[0], config, _source(args)):
        return True
    alone = make_front_end(config, combiner).receive(Capture(sources[:1], config, _source(args)))
    return next(alone, None) is None


def _source(args: options.Args) -> Source:
    return Source(args.name, args.iq_format, args.iq_layout == "planar")


def _is_one_stream(args: options.Args, sources: Sequence[str], config: SystemConfig) -> bool:
    """Whether the files can hold the chains of one capture between them."""
    count, chains = len(sources), config.num_rf_chains
    if needed := files_a_capture(sources[0], config, _source(args)):
        return count <= needed
    are_slots = config.timing == "free" and count != chains and not count % config.num_slots
    return count == 1 or not (chains % count or are_slots)


def _each_capture(
    args: options.Args, sources: Sequence[str], config: SystemConfig
) -> list[Capture]:
    step = files_a_capture(sources[0], config, _source(args)) or 1
    firsts = range(0, len(sources), step)
    return [Capture(sources[at : at + step], config, _source(args)) for at in firsts]


def _in_order(sources: Sequence[str]) -> Sequence[str]:
    """A shell lists beam10 before beam2."""

    def with_numbers(name: str) -> list[str]:
        return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)]

    def as_shells_do(name: str) -> str:
        return re.sub(r"[\W_]", "", name).lower()

    numbered = sorted(sources, key=with_numbers)
    if (
        list(sources) in (sorted(sources), sorted(sources, key=as_shells_do))
        and list(sources) != numbered
    ):
        log.warning(
            "taking the files in the order of their numbers: %s, ...", ", ".join(numbered[:3])
        )
        return numbered
    return sources


def _from_stream(
    readings: list[Capture], config: SystemConfig, combiner: np.ndarray, take: Any
) -> Frames:
    """The first reading that has frames is read once now, to count them, and again for each use."""
    failures = list[str]()
    for capture in readings:
        first, count = make_front_end(config, combiner), 0
        for heard in first.receive(capture):
            count += _is_finite(config, heard.slots)
            if take:
                take(heard.data)
        if first.counters()["frames"]:
            break
        failures.append(first.why_no_frame())
    else:
        cause = swap_advice(config) if swap_advice(config) in failures else failures[0]
        raise ValueError(f"no frame in {capture.label}: {cause}")
    if not count:
        raise ValueError(f"every frame in {capture.label} has NaN or infinity in most of its slots")
    if failures:
        log.info("%s holds one chain after another, as with --iq-layout planar", capture.label)
    print(_describe(first, count))

    def frames() -> Iterator[Frame]:
        again = make_front_end(config, combiner)
        again.warned = first.warned
        for name, slots, *_ in again.receive(capture):
            if _is_finite(config, slots):
                yield from of_users(config, name, slots)

    return Frames(config, frames, count)


def _is_finite(config: SystemConfig, slots: np.ndarray) -> bool:
    return Frame(FrameId(), slots[0], usable_slots(config, slots[0])).is_enough


def _describe(front_end: FrontEnd, count: int) -> str:
    found, config = front_end.counters(), front_end.config
    lost = {
        "had lost samples": found["broken_frames"],
        "the switch had missed": found["out_of_step_frames"],
        "held NaN or infinity": found["frames"] - count,
        "were not there": found["missed_frames"],
    }
    others = "".join(f", and {number} that {text}" for text, number in lost.items() if number)
    offsets = [
        f"frequency offset {each['frequency_offset_hz']:.6g} Hz, clock offset "
        f"{'at least ' * (abs(each['clock_offset_ppm']) > MOST_PPM - 0.01)}"
        f"{each['clock_offset_ppm']:.1f} ppm"
        if each
        else "not heard"
        for each in found["users"]
    ]
    text = f"found {count} frames{others}{_by_user(offsets)}"
    if (
        (config.timing == "free" or config.srs)
        and config.switch_start_sample is None
        and front_end.switch
    ):
        start = front_end.switch.first_sample % front_end.start_repeats
        text += f"\n{'radio frame' if config.srs else 'slot'} 0 begins at sample {start}"
    return text


def _from_parts(parts: list[Part], config: SystemConfig) -> Frames:
    slots, most = config.num_slots, wanted_samples(config)
    if config.timing != "free":
        raise ValueError('a capture for each slot needs the waveform of timing = "free"')
    if len(parts) % slots:
        raise ValueError(f"there are {len(parts)} captures, but a frame has {slots} slots")
    config = dataclasses.replace(config, correct_slot_timing=True)

    def samples(number: int) -> list[np.ndarray]:
        own = parts[number * slots : (number + 1) * slots]
        return [each.read(a, min(b, a + most)) for each, a, b in own]

    count, (first, offsets_hz) = len(parts) // slots, slots_of_captures(config, samples(0))
    clipping = ClipWatch(config.num_rf_chains)
    if text := clipping.add(np.vstack(samples(0))) or clipping.describe():
        log.warning("%s", text)
    if np.isnan(offsets_hz).all():
        if not np.isnan(slots_of_captures(config, [each.conj() for each in samples(0)])[1]).all():
            raise ValueError(swap_advice(config))
        raise ValueError(
            f"no user's period is in the first {slots} captures. Likely causes: the transmitter is "
            "off, or has another config or --user; the format, --iq-layout or num_rf_chains is "
            "wrong; a frequency offset beyond the limit of 10 ppm"
        )
    offsets = [
        "not heard" if np.isnan(each) else f"frequency offset {each:.6g} Hz" for each in offsets_hz
    ]
    print(f"found {count} frames of {slots} captures{_by_user(offsets)}")

    def frames() -> Iterator[Frame]:
        for number in range(count):
            own = slots_of_captures(config, samples(number))[0] if number else first
            yield from of_users(config, FrameId(frame=number), own)

    return Frames(config, frames, count)


def _by_user(texts: list[str]) -> str:
    if len(set(texts)) == 1:
        return f"; {texts[0]}"
    return "".join(f"\nuser {user}: {text}" for user, text in enumerate(texts))


def of_users(config: SystemConfig, name: FrameId, slots: np.ndarray) -> Iterator[Frame]:
    for user, own in enumerate(slots):
        yield Frame(name._replace(user=user), own, usable_slots(config, own))
