"""What a front end asks of the signal processing for one kind of timing, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .buffer import SampleBuffer

UserOffsets = list[tuple[float, float] | None]  # `Offsets.cycles` and `stretch`; None if unheard


class State(Enum):
    SEARCHING = auto()  # for the signal
    ORDERING = auto()  # its timing is known, but not which setting of the array is slot 0
    LOCKED = auto()


class Loss(Enum):
    """Why a frame is not given out. The value names its counter."""

    BROKEN = "broken_frames"
    OUT_OF_STEP = "out_of_step_frames"
    SKIPPED = "skipped_frames"


class FrameStart(NamedTuple):
    """Of the next frame to be read."""

    sample: int  # its index
    length: float
    first: int = 0  # where frame 0 begins on the radio's clock


class Reading(NamedTuple):
    """The frame that was last started."""

    slots: np.ndarray  # (K, P, M, N_RF)
    middle: int  # the index of the pilots' middle
    end: int  # and of their end
    offsets: UserOffsets
    data: np.ndarray | None = None


class Notice(NamedTuple):
    """A warning. Each kind is given once."""

    kind: str
    message: str


class SwitchTiming(NamedTuple):
    first_sample: int  # of a recent frame: where slot 0's setting should begin
    frame_samples: float  # from there to the next frame's
    late_samples: int  # by how much the array's switch misses that

    def later(self, samples: int) -> "SwitchTiming":
        return self._replace(first_sample=self.first_sample + samples)


Events = Iterator[State | Loss | FrameStart | Reading | Notice | SwitchTiming]


class Synchroniser(ABC):
    """It has one step for each `State`. A step that yields nothing waits for more samples.

    With `is_final`, none are coming for now. What lasts from step to step is kept as the samples'
    indices, so the buffer may move in between.

    Attributes:
        frame_samples: nominally.
        start_repeats: values of `switch_start_sample` that are so far apart mean the same.
        needs_only_pilots: it needs no sample between its pilot symbols.
    """

    buffer: SampleBuffer
    frame_samples: int
    start_repeats: int
    needs_only_pilots = False

    @abstractmethod
    def search(self, is_final: bool) -> Events: ...

    @abstractmethod
    def order(self, is_final: bool) -> Events: ...

    @abstractmethod
    def track(self, is_final: bool, is_wanted: bool) -> Events:
        """A frame that is not wanted need only keep the lock."""

    def finish(self) -> Events:
        """After the last step with `is_final`: any frame that was held back."""
        yield from ()

    @abstractmethod
    def restart(self, state: State) -> State:
        """After a gap, at the buffer's end."""

    @abstractmethod
    def may_skip(self, end: int) -> bool:
        """When locked: whether the next frame begins before this index, and can be done without."""

    @abstractmethod
    def skip(self) -> FrameStart | None:
        """Pass over that frame."""

    @abstractmethod
    def first_needed(self, state: State) -> int:
        """The index of the oldest sample that the next step may read."""

    def next_piece(self, state: State) -> int | None:
        """The most samples to take in before that step, if it matters."""
        return None

    @abstractmethod
    def holds_a_frame(self, state: State) -> bool:
        """Whether `is_final` may bring one."""

    @abstractmethod
    def offsets(self) -> UserOffsets: ...

    @abstractmethod
    def diagnose(self, counts: Mapping[str, int]) -> str:
        """What was seen in place of a frame, and the likely causes."""

    @abstractmethod
    def warm(self) -> None:
        """Compile the kernels now, and not when samples are waiting."""
