"""Frames from files: one stream of samples, a capture for each slot, or a 5G stack's output."""

import dataclasses
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..files.captures import Capture, Source, files_a_capture
from ..files.stack_files import is_array_file, read_arrays, read_raw
from ..frames import Frame, usable_slots
from ..methods import ray_fitter
from ..model.combiner_set import CombinerSet
from . import make_front_end
from .buffer import swap_advice
from .free.captures import SlotCaptures, wanted_samples
from .nr.stacks import StackReceiver
from .source import FrameSource, Heard

log = logging.getLogger("nfbpd")

_RAYS = 8

Part = tuple[Capture, int, int]  # with its first sample and its end
Pieces = Callable[[], Iterable[Any]]  # reads the files anew, for a `FrameSource`
Take = Callable[[np.ndarray], object]  # is given each frame's data symbols


class StoredFrames(NamedTuple):
    config: SystemConfig
    read: Callable[[], Iterator[Frame]]
    length: int  # for each user
    summary: str


class SampleFiles(NamedTuple):
    """`per_slot` says that each file, or each segment of one, is a slot."""

    names: Sequence[str]
    config: SystemConfig
    combiner: np.ndarray
    source: Source
    per_slot: bool

    def frames(self, take: Take | None) -> StoredFrames:
        config, slots = self.config, self.config.num_slots
        is_a_multiple = len(self.names) % slots == 0
        if self._is_one_stream() and not (self.per_slot and is_a_multiple):
            capture = Capture(self.names, config, self.source)
            parts = [(capture, *each) for each in capture.parts]
            is_swept = config.timing == "free" and len(parts) > 1 and len(parts) % slots == 0
            if not (self.per_slot or is_swept):
                readings: list[Pieces] = [capture.__iter__]
                if capture.may_be_planar and not self.source.layout:
                    planar = self.source._replace(layout="planar")
                    readings.append(Capture(self.names, config, planar).__iter__)
                make = partial(make_front_end, config, self.combiner)
                return _survey(capture.label, make, readings, self.combiner, take)
        elif self.per_slot or is_a_multiple:
            names = _in_order(self.names)
            step = files_a_capture(names[0], config, self.source) or 1
            groups = (names[at : at + step] for at in range(0, len(names), step))
            captures = [Capture(each, config, self.source) for each in groups]
            parts = [(each, 0, each.length) for each in captures]
        else:
            raise ValueError(
                f"there are {len(self.names)} files, but they must share {config.num_rf_chains} "
                f"RF chains evenly, or there must be one for each of {slots} slots"
            )
        return _from_parts(parts, config, self.combiner)

    def are_one_capture(self) -> bool:
        """Whether they are the chains or the slots of one capture, and not one capture each."""
        config, names = self.config, self.names
        if self.per_slot or (config.timing == "free" and not len(names) % config.num_slots):
            return True
        if not self._is_one_stream():
            return False
        if files_a_capture(names[0], config, self.source):
            return True
        first = Capture(names[:1], config, self.source)
        return next(make_front_end(config, self.combiner).receive(first), None) is None

    def _is_one_stream(self) -> bool:
        """Whether they can hold the chains of one capture between them."""
        config, count = self.config, len(self.names)
        if needed := files_a_capture(self.names[0], config, self.source):
            return count <= needed
        chains = config.num_rf_chains
        are_slots = config.timing == "free" and count != chains and not count % config.num_slots
        return count == 1 or not (chains % count or are_slots)


def stack_frames(
    file: str,
    name: str | None,
    stack_log: Path | None,
    content: str,
    config: SystemConfig,
    combiner: np.ndarray,
) -> StoredFrames:
    """`name` chooses an array in the file, and srsRAN's log numbers its grids."""
    make = partial(StackReceiver, config, content, combiner)
    stack = make()
    if not is_array_file(file):
        pieces = partial(read_raw, Path(file), stack.item_bytes, stack.decode, stack_log)
    elif stack_log:
        raise ValueError("--nr-log is for srsRAN's own file, and not for an array")
    else:
        pieces = partial(read_arrays, file, name, stack.item_shape)
    return _survey(file, make, [pieces], combiner)


def _from_parts(parts: list[Part], config: SystemConfig, combiner: np.ndarray) -> StoredFrames:
    slots, most = config.num_slots, wanted_samples(config)
    if config.timing != "free":
        raise ValueError('a capture for each slot needs the waveform of timing = "free"')
    if len(parts) % slots:
        raise ValueError(f"there are {len(parts)} captures, but a frame has {slots} slots")

    def pieces() -> Iterator[list[np.ndarray]]:
        for at in range(0, len(parts), slots):
            yield [each.read(a, min(b, a + most)) for each, a, b in parts[at : at + slots]]

    make = partial(SlotCaptures, dataclasses.replace(config, correct_slot_timing=True))
    return _survey("the captures", make, [pieces], combiner)


def _survey(
    label: str,
    make: Callable[[], FrameSource],
    readings: list[Pieces],
    combiner: np.ndarray,
    take: Take | None = None,
) -> StoredFrames:
    """The first reading that has frames is read once now, to count them, and again for each use."""
    failures = list[str]()
    for pieces in readings:
        first = make()
        count = 0
        for heard in first.receive(pieces()):
            count += bool(_of_users(first.config, heard))
            if take:
                take(heard.data)
        if first.counters()["frames"]:
            break
        failures.append(first.why_no_frame())
    else:
        advice = swap_advice(first.config)
        raise ValueError(f"no frame in {label}: {advice if advice in failures else failures[0]}")
    if not count:
        raise ValueError(f"every frame in {label} has NaN or infinity in most of its slots")
    if failures:
        log.info("%s holds one chain after another, as with --iq-layout planar", label)

    def read() -> Iterator[Frame]:
        again = make()
        again.mute(first.warned)
        for heard in again.receive(pieces()):
            yield from _of_users(first.config, heard)

    return _through_cycle(StoredFrames(first.config, read, count, _summary(first, count)), combiner)


def _of_users(config: SystemConfig, heard: Heard) -> list[Frame]:
    """Empty if most slots are not finite."""
    frames = [
        Frame(heard.id._replace(user=user), own, usable_slots(config, own))
        for user, own in enumerate(heard.slots)
    ]
    return frames if frames[0].is_enough else []


def _summary(source: FrameSource, count: int) -> str:
    found = source.counters()
    lost = {
        "had lost samples": found["broken_frames"],
        "the switch had missed": found["out_of_step_frames"],
        "held NaN or infinity": found["frames"] - count,
        "were not there": found["missed_frames"],
    }
    others = "".join(f", and {number} that {text}" for text, number in lost.items() if number)
    return f"found {count} frames{others}{source.describe()}"


def _through_cycle(frames: StoredFrames, combiner: np.ndarray) -> StoredFrames:
    """Samples do not say where in a cycle they begin: it is where a few rays fit best."""
    combiners = CombinerSet(frames.config, combiner)
    if len(combiners.cycle) == 1:
        return frames
    first = next(frames.read())
    rays = ray_fitter(frames.config, combiner, _RAYS)
    known = np.nan_to_num(first.observations), first.present
    levels = [rays.estimate(*known, each.weights).predicted_nmse_db for each in combiners.cycle]
    version = int(np.nan_to_num(levels).argmin())

    def read() -> Iterator[Frame]:
        for frame in frames.read():
            own = combiners.of_frame(version + frame.id.frame - first.id.frame)
            yield frame._replace(combiner=combiners.unless_first(own))

    summary = f"{frames.summary}\nthe first frame has version {version} of the combiner"
    return frames._replace(read=read, summary=summary)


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
