"""The settings of the emulated radio."""

from dataclasses import dataclass

import numpy as np

from ..util import checks, limits


@dataclass(frozen=True)
class RadioFaults:
    """What a radio does to a stream of samples, beyond the `Impairments` of its hardware.

    Attributes:
        frequency_offset: in subcarriers.
        clock_ppm: by how much the receiver's sample clock is fast.
        settling: samples after each switch of the array, in which its phases are random.
        start: samples that go by before the capture starts.
        overflow: the chance in each frame that a run of samples is lost.
        crystal_ppm: for each user in turn, by how much its crystal is fast. That moves its carrier,
            and with free timing its sample clock too. An SRS resource's ports have the first's.
        linewidth_hz: of each user's oscillator, whose phase then walks.
        switch_late: samples by which the array's switch is late.
        switch_ppm: by how much the switch's clock is slow.
        slot_jitter: each slot gets any phase, and a delay of up to so many samples either way.
    """

    frequency_offset: float = 0.0
    clock_ppm: float = 0.0
    settling: int = 0
    start: int = 0
    overflow: float = 0.0
    crystal_ppm: tuple[float, ...] = ()
    linewidth_hz: float = 0.0
    switch_late: int = 0
    switch_ppm: float = 0.0
    slot_jitter: float = 0.0

    def __post_init__(self) -> None:
        checks.number("frequency_offset", self.frequency_offset, -1e3, 1e3)
        checks.number("clock_ppm", self.clock_ppm, -200, 200)
        checks.number("overflow", self.overflow, 0, 1)
        for name in ("settling", "start"):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 0))
        crystals = (
            checks.number("crystal_ppm", each, -200, 200) for each in np.ravel(self.crystal_ppm)
        )
        object.__setattr__(self, "crystal_ppm", tuple(crystals))
        object.__setattr__(
            self, "switch_late", checks.whole("switch_late", self.switch_late, -(2**40), 2**40)
        )
        checks.number("linewidth_hz", self.linewidth_hz, 0)
        checks.number("switch_ppm", self.switch_ppm, -200, 200)
        checks.number("slot_jitter", self.slot_jitter, 0, limits.MAX_SUBCARRIERS)
