"""The Channel Estimator block."""

import dataclasses
import threading
from collections.abc import Callable
from typing import Any

import pmt

from nfbpd_core import Estimator, SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.files.recording import Recorder
from nfbpd_core.frames import Result, Run
from nfbpd_core.methods import DEFAULT_METHOD
from nfbpd_core.methods.base import Method
from nfbpd_core.methods.own import OwnEstimator, already_built
from nfbpd_core.model.combiner_set import Combiner, CombinerSet
from nfbpd_core.stream.admission import BACKLOG, Admission
from nfbpd_core.stream.aimer import Aimer
from nfbpd_core.stream.collector import MIN_SHARE, TIMEOUT_S
from nfbpd_core.stream.factory import Settings
from nfbpd_core.stream.outlets import EstimateOutlet
from nfbpd_core.stream.receiver import Ends, Receiver
from nfbpd_core.stream.sockets import WAIT_S
from nfbpd_core.stream.status import Status, account
from nfbpd_core.stream.trackers import Trackers
from nfbpd_core.util import checks

from .block import DONE, Arrays, Block, log, optional, vector
from .linger import Linger
from .system import as_combiner
from .tags import COMBINER, Item, SlotNames, frame_info, numbers, write_item
from .zmq_sinks import zmq_estimate_sink

_INFO = pmt.intern("info")
_POLL_S = 0.001  # a worker cannot wake the scheduler, so the block polls for input and estimates


class channel_estimator(Block):
    """Slots in, one channel estimate a frame out, with its `frame_info` on the port "info" too.

    Either output may be left unconnected. While the port "combiner" is connected, the block aims
    the pilots, and names each next combiner there.

    A ZMQ source that feeds only this block, and a ZMQ Estimate Sink that alone reads it, are served
    by its workers directly. No item then passes through the buffers between them.

    Args:
        config: the system.
        combiner: an array, a file, or None for the seeded one. It may hold several.
        method, max_paths, threads, track: as for `make_estimator`; 0 paths is the method's own.
            The method may also be your own, as "package.module:Name".
        grid: "default" or "paper".
        lossless: hold the input back when behind, rather than drop the oldest frames.
        workers: users estimated at once; 0 is one per core, and more beside a long frame.
        backlog: frames of one user that may wait for a worker. A further one replaces them.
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
        admission = Admission(lossless, workers, backlog, frames, config.self_calibrate)
        self._receiver = Receiver(config, self._combiners, admission, min_share, timeout_s)
        self._feeder: Any = None  # a block that hands its frames over directly
        self._ends = Ends()
        self._outlet: EstimateOutlet | None = None
        self._recorder = (
            Recorder(record, "slots", config, self.combiner, overwrite) if record else None
        )
        self._status = Status(report_s, False) if checks.number("report_s", report_s, 0) else None
        self._linger: Linger | None = None

    def estimator_factory(self) -> Callable[[], Estimator]:
        """Return what makes one user's estimator. Override it to run your own."""
        return self._settings.build(self.config, self._given).clone

    def prepare(self) -> None:
        """Build the tables and compile the kernels now, rather than when the flowgraph starts."""
        if self._receiver.trackers is None:
            self._receiver.use(self._new_trackers())

    def _new_trackers(self) -> Trackers:
        make = self.estimator_factory()

        def build() -> Estimator:
            if isinstance(made := make(), Method | OwnEstimator):
                return made
            return OwnEstimator(already_built(made, self.combiner), self.config, self._given)

        return Trackers(build, self._settings)

    def set_method(self, method: str, wait: bool = True) -> None:
        """Change the method, also while running. The old one serves until the new one is warm.

        Without `wait` it returns at once, as a window needs, and a failure is only logged.
        """
        self._wanted = dataclasses.replace(self._settings, method=method)
        if wait or self._receiver.trackers is None:
            self._change_method()
        else:
            threading.Thread(target=self._change_method_aside, daemon=True).start()

    def _change_method(self) -> None:
        with self._changing:
            before, self._settings = self._settings, self._wanted
            try:
                if self._receiver.trackers is not None:
                    self._receiver.use(self._new_trackers())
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
        from_source, counts = source and source.counters(), self._receiver.counters()
        extras = {key: counts[key] for key in ("busy_s", "snr_db")}
        undelivered = self._outlet.undelivered if self._outlet else None
        return account(from_source, counts, undelivered) | extras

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
        sink, source = self._only_reader, None
        self._outlet = sink.outlet if isinstance(sink, zmq_estimate_sink) else None
        # Without a stream to write, the scheduler would not call a block that gets no items.
        if self._readers and hasattr(type(self._only_feeder), "feed"):
            self._feeder = self._only_feeder
            source = self._feeder.feed(self._receiver)
        self._ends = Ends(
            source,
            self._outlet.send if self._outlet and not self.has_unread_items else None,
            [] if pmt.is_null(self.message_subscribers(_INFO)) else [self._publish_info],
            self._recorder,
            self._find_aimer(),
        )
        self._receiver.start(self._ends)

    def _find_aimer(self) -> Aimer | None:
        if pmt.is_null(self.message_subscribers(COMBINER)):
            return None
        if not (self._settings.track and self._settings.method == DEFAULT_METHOD):
            log.warning("only %s with tracking can aim; the pilots will be random", DEFAULT_METHOD)
        self._aimer = self._aimer or Aimer(self.config, self._combiners.first, self._name_combiner)
        return self._aimer

    def _name_combiner(self, combiner: Combiner, number: int) -> None:
        self.message_port_pub(COMBINER, numbers(combiner=combiner.checksum, frame=number))

    def _publish_info(self, result: Result) -> None:
        self.message_port_pub(_INFO, frame_info(Item(*result)))

    def _close(self) -> None:
        self._receiver.stop()
        self._feeder = None
        if self._linger:
            self._linger.end()
            self._linger = None
        if self._status:
            self._status.update(self.counters(), final=True)

    @property
    def finished(self) -> bool:
        """Whether it has made its `frames` estimates."""
        return self._receiver.is_finished

    @property
    def _is_fed_directly(self) -> bool:
        return self._ends.input is not None or getattr(self._feeder, "is_feeding", False)

    def _has_own_work(self) -> bool:
        is_pushed = self._ends.input is None and self._is_fed_directly
        return is_pushed or self._receiver.is_busy or self.finished or bool(self._receiver.error)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        receiver = self._receiver
        if self.finished:
            return DONE
        if receiver.error:
            raise receiver.error
        if self._status and self._status.is_due:
            self._status.update(self.counters())
        # The scheduler can hold up the block before this one until this call returns.
        wait_s = _POLL_S if self._ends.input is None else WAIT_S
        if not self._is_fed_directly and self._collect(inputs[0]):
            wait_s = 0
        results = receiver.take(len(outputs[0]) if outputs else receiver.admission.workers, wait_s)
        for index, result in enumerate(results if outputs else ()):
            write_item(self, 0, outputs[0], index, Item(*result))
        return len(results) if outputs else 0

    def _collect(self, slots: Any) -> int:
        if not self._receiver.admission.has_room:
            return 0
        values = slots.reshape(len(slots), *self.config.slot_shape)
        self._receiver.add(
            [
                Run(first, last_ns, values[at : at + length].copy(), self._names.iq.get(first.user))
                for at, first, length, last_ns in self._names.runs(len(slots), len(slots))
            ]
        )
        self.consume(0, len(slots))
        return len(slots)
