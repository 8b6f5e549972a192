"""The Channel Estimator block."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import pmt

from nfbpd_core import Estimator, SystemConfig, checks
from nfbpd_core.combiner import observing_slots
from nfbpd_core.config import check_config
from nfbpd_core.estimate import conditions
from nfbpd_core.files.recording import Recorder
from nfbpd_core.methods import DEFAULT_METHOD
from nfbpd_core.stream.causes import FitWatch
from nfbpd_core.stream.collector import MIN_SHARE, TIMEOUT_S, Collector
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.pool import BACKLOG, Pool, Trackers

from .block import DONE, WAIT_S, Arrays, Block, vector
from .system import as_combiner
from .tags import Item, SlotNames, write_item

_INFO = pmt.intern("info")
# A worker cannot wake the scheduler. So while frames are under way, the block waits for them in
# `_work`, and looks for input this often.
_POLL_S = 0.002


class channel_estimator(Block):
    """Slots in, one channel estimate a frame out, with its `frame_info` on the port "info" too.

    Args:
        config: the system.
        combiner: an array, a file, or None for the seeded one.
        method, max_paths, threads, track: as for `make_estimator`; 0 paths is the method's own.
        grid: "default" or "paper".
        lossless: hold the input back when behind, rather than drop the oldest frames.
        workers: users estimated at once; 0 is one per core.
        backlog: frames of one user that may wait for a worker.
        min_share: of a frame's slots, below which it is not estimated.
        timeout_s: after this much silence, a frame is estimated from the slots that came.
        frames: estimates after which the block is done; 0 is endless.
        record: a SigMF name, under which to record the slots of every frame that is estimated.
        overwrite: that recording may replace another.
        noise_variance, max_work: as for `make_estimator`; 0 is unknown, and no limit.
    """

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        *,
        method: str = DEFAULT_METHOD,
        grid: str = "default",
        max_paths: int = 0,
        threads: int = 1,
        track: bool = True,
        lossless: bool = False,
        workers: int = 0,
        backlog: int = BACKLOG,
        min_share: float = MIN_SHARE,
        timeout_s: float = TIMEOUT_S,
        frames: int = 0,
        record: str = "",
        overwrite: bool = False,
        noise_variance: float = 0.0,
        max_work: float = 0.0,
    ) -> None:
        check_config(config)
        super().__init__(
            "Channel Estimator", [vector(config.slot_shape)], [vector(config.channel_shape)]
        )
        self.message_port_register_out(_INFO)
        self.set_min_output_buffer(0, 8)
        self.config, self.combiner = config, as_combiner(config, combiner)
        self._settings = Settings(method, grid, max_paths, threads, track, noise_variance, max_work)
        self._names = SlotNames(self, config.num_slots)
        self._collector = Collector(
            config, min_share, timeout_s, observing_slots(config, self.combiner)
        )
        self._watch, self._snr_db = FitWatch(config, self.combiner), math.nan
        self._pool = Pool(lossless, workers, backlog, in_order=config.self_calibrate)
        self._conditions: dict[str, Any] = {}
        self._limit = checks.whole("frames", frames, 0) or float("inf")
        self._recorder = (
            Recorder(record, "slots", config, self.combiner, overwrite) if record else None
        )
        self._called_at, self._clock_s = time.monotonic(), 0.0
        self._counts = dict.fromkeys(("slots", "used", "estimates", "partial", "poor_fit"), 0)

    def estimator_factory(self) -> Callable[[], Estimator]:
        """Return what makes one user's estimator. Override it to run your own."""
        return self._settings.build(self.config, self.combiner).clone

    def prepare(self) -> None:
        """Build the tables and compile the kernels now, rather than when the flowgraph starts."""
        if self._pool.trackers is None:
            self._pool.trackers = Trackers(self.estimator_factory(), self._settings)

    def set_method(self, method: str) -> None:
        """Change the method, also while running. The old one serves until the new one is warm."""
        self._settings = dataclasses.replace(self._settings, method=method)
        if self._pool.trackers is not None:
            self._pool.trackers = Trackers(self.estimator_factory(), self._settings)

    def counters(self) -> dict[str, Any]:
        """Of the `slots` that came in: `used`, `skipped` by reason, `dropped`, and `held` now."""
        pool = self._pool
        return self._counts | {
            "skipped": dict(self._collector.skipped),
            "dropped": pool.dropped,
            "dropped_frames": pool.dropped_frames,
            "held": self._collector.held + pool.held,
            "busy_s": pool.busy_s,
            "snr_db": self._snr_db,
            "conditions": self._conditions,
        }

    def _open(self) -> None:
        self.prepare()
        self._pool.start()
        if self._recorder:
            self._recorder.open()

    def _close(self) -> None:
        self._pool.stop()
        if self._recorder:
            self._recorder.close()
        self._watch.finish()

    def _has_own_work(self) -> bool:
        return bool(self._collector.held or self._pool.held or self.finished)

    @property
    def finished(self) -> bool:
        """Whether it has made its `frames` estimates."""
        return self._counts["estimates"] >= self._limit

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if self.finished:
            return DONE
        taken = self._collect(inputs[0])
        room = int(min(len(outputs[0]), self._limit - self._counts["estimates"]))
        # A lone user's next frame could not start before this one ends, so looking would be waste.
        lone = self._pool.users <= 1 and self._pool.held
        finished = self._pool.take(room, 0 if taken else 5 * _POLL_S if lone else _POLL_S)
        for index, (frame, result, settings) in enumerate(finished):
            if self._recorder:
                self._recorder.write(frame.id, frame.observations, settings=vars(settings))
            self.message_port_pub(_INFO, write_item(self, 0, outputs[0], index, Item(*result)))
            used = int(frame.present.sum())
            self._counts["used"] += used
            self._counts["estimates"] += 1
            self._counts["partial"] += used < self.config.num_slots
            self._counts["poor_fit"] += result.estimate.poor_fit
            self._snr_db, self._conditions = result.estimate.snr_db, conditions(result.estimate)
            self._watch.note(frame, result.estimate.poor_fit)
        return len(finished)

    def _collect(self, slots: Any) -> int:
        count = len(slots) if self._pool.has_room else 0
        now = self._listening_s(holding_back=count < len(slots))
        frames = []
        values = slots.reshape(len(slots), *self.config.slot_shape)
        for name, slot in zip(self._names.read(count), values, strict=False):
            frames += self._collector.add(name, slot, now)
        self.consume(0, count)
        self._counts["slots"] += count
        for frame in frames + self._collector.expire(now):
            self._pool.submit(frame)
        return count

    def _listening_s(self, holding_back: bool) -> float:
        """A clock that stands still while we, and not the sender, keep an open frame waiting."""
        last, self._called_at = self._called_at, time.monotonic()
        elapsed = self._called_at - last
        if self._collector.held:  # we poll then, so a long gap means that the output was blocked
            elapsed = 0 if holding_back else min(elapsed, WAIT_S)
        self._clock_s += elapsed
        return self._clock_s
