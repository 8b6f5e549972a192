"""The schedule as timed commands, paced by the samples that a radio has delivered."""

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..config import SystemConfig
from ..model.combiner import check_combiner, table_indices
from ..util import checks
from . import make_waveform
from .synchroniser import SwitchTiming


class Command(NamedTuple):
    sample: int  # its index on the radio's clock
    setting: int  # a slot; or P, for the data's beams


class SwitchSchedule:
    """A radio runs timed commands in order from a short queue, and stops streaming to the host
    while the host waits for room in it. So a command is given out only once an earlier one is past.

    Args:
        first_sample: where some frame begins; None is `switch_start_sample`, or 0.
        lead_s: by how much the radio may be ahead of the samples that have come.
        queue_depth: how many commands may wait in the radio; 0 gives out none.
        delay_samples: from a command until the array obeys it.

    Attributes:
        beams: (P, N_RF) indices, if the config has a `beam_table`.
        late, skipped: commands that came within `lead_s` of their time, and after it.
    """

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        first_sample: int | None = None,
        lead_s: float = 0.004,
        queue_depth: int = 2,
        delay_samples: int = 0,
    ) -> None:
        wave, combiner = make_waveform(config), check_combiner(config, combiner)
        length = wave.schedule_samples
        self.edges = wave.edges[wave.edges < length]
        self.num_settings = config.num_slots if config.srs else len(self.edges)
        self.beams = table_indices(config, combiner) if config.beam_table else None
        self._nominal, self._delay = (
            length,
            checks.whole("delay_samples", delay_samples, 0),
        )
        first = (config.switch_start_sample or 0) if first_sample is None else first_sample
        self.timing = SwitchTiming(checks.whole("first_sample", first, 0), length, 0)
        self.lead = math.ceil(checks.number("lead_s", lead_s, 0, 10) * config.bandwidth_hz)
        self._waiting = deque[int](maxlen=checks.whole("queue_depth", queue_depth, 0, 4096))
        self.late = self.skipped = 0
        shortest = int(np.diff([*self.edges, length + self.edges[0]]).min())
        remedy = "raise period_slots" if config.srs else 'raise dwell_samples, with timing = "free"'
        if queue_depth and queue_depth * shortest < 2 * self.lead:
            raise ValueError(
                f"a setting lasts {shortest} samples, but with a queue of {queue_depth} commands "
                f"and a lead of {1e3 * lead_s:g} ms it must last "
                f"{math.ceil(2 * self.lead / queue_depth)}; {remedy}, or let a controller step the "
                "array"
            )

    def follow(self, timing: SwitchTiming) -> None:
        """The users' frame, as a front end has measured it."""
        first, length, late = timing
        self.timing = SwitchTiming(int(first), float(length), int(late))

    def restart(self) -> None:
        self._waiting.clear()

    def frame_after(self, index: int) -> int:
        """Where the commands of the first frame after this index begin."""
        first, length, _ = self.timing
        return (
            first
            - self._delay
            + math.ceil((index + self._delay - first) // length * length + length)
        )

    def due(self, now: int) -> Iterator[Command]:
        """`now` is the index of the newest sample."""
        waiting, depth = self._waiting, self._waiting.maxlen
        while depth and (len(waiting) < depth or waiting[0] <= now):
            command = self._after(waiting[-1] if waiting else now + self.lead)
            if command.sample <= now:  # a radio would run it at once, in the midst of a dwell
                self.skipped += round((now - command.sample) * len(self.edges) / self._nominal) + 1
                command = self._after(now)
            self.late += command.sample < now + self.lead
            waiting.append(command.sample)
            yield command

    def _after(self, index: int) -> Command:
        following, length = self.frame_after(index), self.timing.frame_samples
        edges = self.frame_after(index - math.ceil(length)) + np.rint(
            self.edges * length / self._nominal
        )
        edges = np.concatenate([edges, edges - edges[0] + following + self.edges[0]])
        at = int(np.searchsorted(edges, index, "right"))
        return Command(int(edges[at]), at % self.num_settings)
