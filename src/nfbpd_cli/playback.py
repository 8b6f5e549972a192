"""A recording's estimates, at the pace that they were recorded."""

import heapq
import math
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from nfbpd_core import Estimate, Recording, SystemConfig
from nfbpd_core.estimate import with_prediction
from nfbpd_core.frames import Frame, Result
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.trackers import Trackers

_LONGEST_PAUSE_S = 1.0
_UNTIMED_S = 0.05  # between frames that have no time


def estimated(
    config: SystemConfig,
    combiner: np.ndarray,
    frames: Iterable[Frame],
    settings: Iterable[dict[str, Any]],
    keeps_allowances: bool = True,
) -> Iterator[tuple[Frame, Result]]:
    """Each frame is estimated with its own settings. One with no slots gives NaN.

    Frames that have an `order` are estimated in that order. All come back in the order given.
    """
    trackers, results, following = None, {}, 0
    pairs = zip(frames, (Settings(**each) for each in settings), strict=True)
    for index, frame, own in _in_order(pairs):
        if frame.slots_used:
            if trackers is None or trackers.settings != own:
                trackers = Trackers(own.build(config, combiner).clone, own)
            frame = frame if keeps_allowances else frame._replace(allowance=None)
            results[index] = frame, trackers.estimate(frame)
        else:
            nothing = np.full(config.channel_shape, np.nan, np.complex64)
            results[index] = frame, Result(frame.id, with_prediction(Estimate(nothing), math.nan))
        while following in results:
            yield results.pop(following)
            following += 1


def _in_order(pairs: Iterable[tuple[Frame, Settings]]) -> Iterator[tuple[int, Frame, Settings]]:
    """With the index of each. A long frame was recorded after some that began later."""
    early, due = list[tuple[int, int, Frame, Settings]](), 0
    for index, (frame, own) in enumerate(pairs):
        heapq.heappush(early, (frame.order or 0, index, frame, own))
        while early and early[0][0] <= due:
            due += early[0][0] == due
            yield heapq.heappop(early)[1:]
    for each in sorted(early):  # the recording was cut off during a long frame
        yield each[1:]


def play(
    recording: Recording, config: SystemConfig, combiner: np.ndarray, stopping: threading.Event
) -> Iterator[Result]:
    """Slots are estimated again."""
    results = recording.results()
    if recording.content == "slots":
        pairs = estimated(config, combiner, recording.frames(), recording.settings())
        results = (result for _, result in pairs)
    due_s, newest_ns = time.monotonic(), None
    for result in results:
        gap_s = (result.id.time_ns - (newest_ns or result.id.time_ns)) / 1e9
        if not -_LONGEST_PAUSE_S < gap_s < 0:  # users' frames may leave a little out of order
            newest_ns = result.id.time_ns
        pause_s = min(max(gap_s, 0), _LONGEST_PAUSE_S) if result.id.time_ns else _UNTIMED_S
        due_s = max(due_s + pause_s, time.monotonic() - _UNTIMED_S)
        if stopping.wait(due_s - time.monotonic()):
            return
        yield result
