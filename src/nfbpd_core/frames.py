"""Names of slots and frames, and what travels under them."""

from typing import NamedTuple

import numpy as np

from .config import SystemConfig, ignored_values
from .estimate import Estimate
from .model.whitening import finite_slots, without


class FrameId(NamedTuple):
    user: int = 0
    frame: int = 0
    stream: int = 0  # changes when the sender restarts
    time_ns: int = 0  # the sender's clock at the last slot


class SlotId(NamedTuple):
    user: int = 0
    frame: int = 0
    slot: int = 0
    stream: int = 0
    time_ns: int = 0
    combiner: int = 0  # its checksum; 0 is the system's own for this frame

    def following(self, num_slots: int) -> "SlotId":
        """The slot that comes next when nothing says otherwise."""
        frames, slot = divmod(self.slot + 1, num_slots)
        frame, combiner = (self.frame + frames) % 2**64, 0 if frames else self.combiner
        return SlotId(self.user, frame, slot, self.stream, self.time_ns, combiner)


class Run(NamedTuple):
    """Slots that follow each other in one frame. Those before the last have the first's time."""

    first: SlotId
    last_ns: int
    values: np.ndarray  # contiguous complex64 (slots, M, N_RF); whoever takes the run may keep it
    iq: dict[str, float] | None = None  # the state of the front end that it came through

    @property
    def last(self) -> SlotId:
        slot = self.first.slot + len(self.values) - 1
        return self.first._replace(slot=slot, time_ns=self.last_ns)


class Frame(NamedTuple):
    id: FrameId
    observations: np.ndarray  # (P, M, N_RF); rows of absent slots are NaN
    present: np.ndarray
    combiner: np.ndarray | None = None  # (P, N_RF, N), if it is not the system's first
    allowance: float | None = None  # the most work that a live receiver has had time for
    # Where users share a calibration: its place in the order that the frames began, and whether it
    # began before the last measurement of that had ended.
    order: int | None = None
    has_overtaken: bool = False

    @property
    def slots_used(self) -> int:
        return self.present.tobytes().count(1)

    @property
    def is_enough(self) -> bool:
        """For a frame from a file to be estimated."""
        return 2 * self.slots_used >= len(self.present)


class Gap(NamedTuple):
    """A break in a stream of samples."""

    lost: int = 0  # samples, if known; negative if the radio has started again


class Result(NamedTuple):
    id: FrameId
    estimate: Estimate


def usable_slots(config: SystemConfig, observations: np.ndarray) -> np.ndarray:
    """Which slots of a complex64 frame hold no NaN or infinity where they are read."""
    finite = finite_slots(observations)
    if 0 not in finite.tobytes():
        return finite
    return finite_slots(without(ignored_values(config), observations))
