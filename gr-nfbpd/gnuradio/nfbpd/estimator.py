"""The Channel Estimator block."""

import dataclasses
import gc
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pmt

from nfbpd_core import Estimate, Estimator, SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.estimate import conditions
from nfbpd_core.files.recording import Recorder
from nfbpd_core.methods import DEFAULT_METHOD
from nfbpd_core.methods.base import Method
from nfbpd_core.methods.own import OwnEstimator
from nfbpd_core.model.combiner_set import Combiner, CombinerSet
from nfbpd_core.stream.aimer import Aimer
from nfbpd_core.stream.collector import MIN_SHARE, TIMEOUT_S, Collector
from nfbpd_core.stream.config_mismatch import FitWatch
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.pool import BACKLOG, Pool, Trackers
from nfbpd_core.stream.status import SKIPS, Status, account
from nfbpd_core.util import checks

from .block import DONE, WAIT_S, Arrays, Block, log, optional, vector
from .linger import Linger
from .system import as_combiner
from .tags import COMBINER, Item, SlotNames, frame_info, numbers, write_item
from .unread import Unread

_INFO = pmt.intern("info")
# A worker cannot wake the scheduler. So while frames are under way, the block waits for them in
# `_work`. Our own blocks wake it there. Another's output is looked for more often.
_WAIT_S, _POLL_S = 0.01, 0.001
_OLDER_NAMES = {
    "slots": "received",
    "partial": "partial_estimates",
    "poor_fit": "poor_fits",
    "held": "pending",
}


class channel_estimator(Block):
    """Slots in, one channel estimate a frame out, with its `frame_info` on the port "info" too.

    Either output may be left unconnected. While the port "combiner" is connected, the block aims
    the pilots, and names each next combiner there.

    Args:
        config: the system.
        combiner: an array, a file, or None for the seeded one. It may hold several.
        method, max_paths, threads, track: as for `make_estimator`; 0 paths is the method's own.
            The method may also be your own, as "package.module:Name".
        grid: "default" or "paper".
        lossless: hold the input back when behind, rather than drop the oldest frames.
        workers: users estimated at once; 0 is one per core, and more beside a long frame.
        backlog: frames of one user that may wait for a worker.
        min_share: of a frame's slots, below which it is not estimated.
        timeout_s: after this much silence, a frame is estimated from the slots that came.
        frames: estimates after which the block is done; 0 is endless.
        record: a SigMF name, under which to record the slots of every frame that is estimated.
        overwrite: that recording may replace another.
        noise_variance, max_work: as for `make_estimator`; 0 is unknown, and no limit.
        report_s: print the counters this often, and at the end; 0 never prints.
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
        report_s: float = 0.0,
    ) -> None:
        check_config(config)
        super().__init__(
            "Channel Estimator",
            [vector(config.slot_shape)],
            optional(0, vector(config.channel_shape)),
        )
        self.message_port_register_out(_INFO)
        self.message_port_register_out(COMBINER)
        self.set_min_output_buffer(0, 8)
        self._given = as_combiner(config, combiner)
        self._combiners = CombinerSet(config, self._given)
        self.config, self.combiner = config, self._combiners.first.weights
        self._aimer: Aimer | None = None
        self._settings = Settings(method, grid, max_paths, threads, track, noise_variance, max_work)
        self._wanted, self._changing = self._settings, threading.Lock()
        self._names = SlotNames(self, config.num_slots)
        self._collector = Collector(config, min_share, timeout_s, self._combiners)
        self._watch, self._last = FitWatch(config, self.combiner), Estimate(np.empty(0))
        self._pool = Pool(lossless, workers, backlog, in_order=config.self_calibrate)
        self._limit = checks.whole("frames", frames, 0) or float("inf")
        self._recorder = (
            Recorder(record, "slots", config, self.combiner, overwrite) if record else None
        )
        self._called_at, self._clock_s = time.monotonic(), 0.0
        self._counts = dict.fromkeys(
            ("received", "used", "estimates", "partial_estimates", "poor_fits"), 0
        )
        self._status = Status(report_s, False) if checks.number("report_s", report_s, 0) else None
        self._linger: Linger | None = None

    def estimator_factory(self) -> Callable[[], Estimator]:
        """Return what makes one user's estimator. Override it to run your own."""
        return self._settings.build(self.config, self._given).clone

    def prepare(self) -> None:
        """Build the tables and compile the kernels now, rather than when the flowgraph starts."""
        if self._pool.trackers is None:
            self._pool.trackers = self._new_trackers()

    def _new_trackers(self) -> Trackers:
        make = self.estimator_factory()

        def build() -> Estimator:
            if isinstance(made := make(), Method | OwnEstimator):
                return made
            return OwnEstimator(lambda *_: made, self.config, self._given, is_fixed=True)

        return Trackers(build, self._settings, self._aimer)

    def set_method(self, method: str, wait: bool = True) -> None:
        """Change the method, also while running. The old one serves until the new one is warm.

        Without `wait` it returns at once, as a window needs, and a failure is only logged.
        """
        self._wanted = dataclasses.replace(self._settings, method=method)
        if wait or self._pool.trackers is None:
            self._change_method()
        else:
            threading.Thread(target=self._change_method_aside, daemon=True).start()

    def _change_method(self) -> None:
        with self._changing:
            before, self._settings = self._settings, self._wanted
            try:
                if self._pool.trackers is not None:
                    self._pool.trackers = self._new_trackers()
            except ValueError:
                self._settings = before
                raise

    def _change_method_aside(self) -> None:
        try:
            self._change_method()
        except ValueError as error:
            log.error("keeping %s: %s", self._settings.method, error)

    def counters(self, source: Any = None) -> dict[str, Any]:
        """What `nfbpd receive --json` prints. The slot source that feeds it adds its own counts."""
        pool, skipped = self._pool, dict(self._collector.skipped)
        counts = self._counts | {
            **{reason: skipped.get(reason, 0) for reason in SKIPS},
            "dropped": pool.dropped,
            "dropped_frames": pool.dropped_frames,
            "pending": self._collector.held + pool.held,
            "snr_db": self._last.snr_db,
            "conditions": conditions(self._last),
            "held_back": pool.held_back,
        }
        extras = {"busy_s": pool.busy_s, "skipped": skipped, "snr_db": self._last.snr_db}
        extras |= {old: counts[new] for old, new in _OLDER_NAMES.items()}
        return account(source and source.counters(), counts) | extras

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        (wanted,) = super().forecast(noutput_items, ninputs)
        return [wanted + (self._linger.kept if self._linger else 0)]

    def general_work(self, input_items: Arrays, output_items: Arrays) -> int:
        if not len(output_items):
            self._linger = self._linger or Linger(self)
            input_items = [self._linger.fresh(input_items[0])]
        return super().general_work(input_items, output_items)

    def _open(self) -> None:
        self.prepare()
        gc.freeze()  # or a collection of all that Numba has loaded would stall several frames
        self._start_aiming()
        self._pool.start()
        self._writer: Unread | None = None
        if self._recorder:
            self._recorder.open()

    def _start_aiming(self) -> None:
        assert self._pool.trackers
        if pmt.is_null(self.message_subscribers(COMBINER)):
            self._aimer = self._pool.trackers.aimer = None
            return
        if not (self._settings.track and self._settings.method == DEFAULT_METHOD):
            log.warning("only %s with tracking can aim; the pilots will be random", DEFAULT_METHOD)
        self._aimer = self._aimer or Aimer(self.config, self._combiners.first, self._name_combiner)
        self._pool.trackers.aimer = self._aimer
        self._aimer.start()

    def _name_combiner(self, combiner: Combiner, number: int) -> None:
        self.message_port_pub(COMBINER, numbers(combiner=combiner.checksum, frame=number))

    def _close(self) -> None:
        self._pool.stop()
        if self._aimer:
            self._aimer.stop()
        gc.unfreeze()
        if self._recorder:
            self._recorder.close()
        self._watch.finish()
        if self._linger:
            self._linger.end()
            self._linger = None
        if self._status:
            self._status.update(self.counters(), final=True)

    def _has_own_work(self) -> bool:
        return bool(self._collector.held or self._pool.held or self.finished)

    def _meet(self, writer: Unread) -> None:
        self._writer = writer
        writer.listeners.append(self._pool.wake)
        wants_all = writer.has_several_readers or self._pool.is_lossless
        writer.refuses = None if wants_all else self._pool.refuses

    def _has_input(self) -> bool:
        return self._writer is not None and self._writer.announced > self.nitems_read(0)

    @property
    def finished(self) -> bool:
        """Whether it has made its `frames` estimates."""
        return self._counts["estimates"] >= self._limit

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if self.finished:
            return DONE
        if self._aimer and self._aimer.error:
            raise self._aimer.error
        taken = self._collect(inputs[0])
        room = int(
            min(len(outputs[0]) if outputs else BACKLOG, self._limit - self._counts["estimates"])
        )
        if taken < len(inputs[0]):
            finished = self._pool.take(room, _POLL_S)
        elif self._writer:
            finished = self._pool.take(room, _WAIT_S * self._has_own_work(), self._has_input)
        else:
            finished = self._pool.take(room, 0 if taken else _POLL_S)
        for index, (frame, result, settings) in enumerate(finished):
            if self._recorder:
                self._recorder.write_frame(frame, settings=vars(settings))
            item = Item(*result)
            if iq := self._names.iq.get(item.id.user):
                item = item._replace(estimate=dataclasses.replace(item.estimate, iq=iq))
            info = write_item(self, 0, outputs[0], index, item) if outputs else frame_info(item)
            self.message_port_pub(_INFO, info)
            self._counts["used"] += frame.slots_used
            self._counts["estimates"] += 1
            self._counts["partial_estimates"] += frame.slots_used < self.config.num_slots
            self._counts["poor_fits"] += result.estimate.poor_fit
            self._last = result.estimate
            self._watch.note(frame, result.estimate.poor_fit)
        if self._status and self._status.is_due:
            self._status.update(self.counters())
        return len(finished) if outputs else 0

    def _collect(self, slots: Any) -> int:
        count = len(slots) if self._pool.has_room else 0
        now = self._listening_s(holding_back=count < len(slots))
        frames = []
        values = slots.reshape(len(slots), *self.config.slot_shape)
        for index, first, length, last_ns in self._names.runs(count, count):
            frames += self._collector.add_run(first, last_ns, values[index : index + length], now)
        self.consume(0, count)
        self._counts["received"] += count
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
