"""The IQ Receiver block."""

import math
import time
from typing import Any

import pmt

from nfbpd_core import SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.source import Heard
from nfbpd_core.iq.synchroniser import SwitchTiming
from nfbpd_core.stream.notices import Notices
from nfbpd_core.stream.receiver import Receiver
from nfbpd_core.stream.samples import Demodulator, Piece, iq_state

from .block import DONE, Arrays, Block, optional, vector
from .outbox import Outbox
from .samples import BUFFER, RX_RATE, RX_TIME, TIMING, read_rate, read_time, streams
from .system import as_combiner
from .tags import COMBINER, FRAME_INFO, IQ, iq_info, name_info, put_run, read_number

# Frames, and at most samples, of each input. A thread may wait several ms for a core.
_BUFFERED, _LARGEST_BUFFER = 48, 2**19
_PUBLISH_S = 0.25  # between messages on the receiver's state


def data_shape(config: SystemConfig) -> tuple[int, int, int]:
    """Of an item of data. A port cannot be empty."""
    return max(config.data_symbols, 1), *config.slot_shape


class iq_receiver(Block):
    """A stream of samples from each RF chain in. Output 0 is all users' slots; optional output 1
    is each frame's data symbols, (data_symbols, M, N_RF) with the subcarriers ascending. The port
    `timing` gives each measurement of the array's switch, and `iq` the lock and the offsets.

    While it feeds just a live Channel Estimator, it demodulates only the frames that this has time
    for, and keeps its lock on the others.

    If the combiner changes, the array must say when: by a `combiner` tag on input 0 with the
    checksum, or by a message to the port `combiner` with that and `first_sample`.

    Args:
        config: the system.
        combiner: (P, N_RF, N), which tells the slots apart; None is the config's.
    """

    def __init__(self, config: SystemConfig, combiner: Any = None) -> None:
        self._receiver = make_front_end(config, as_combiner(check_config(config), combiner))
        ports = optional(1, vector(config.slot_shape), vector(data_shape(config)))
        super().__init__("IQ Receiver", streams(config.num_rf_chains), ports)
        self._buffer = min(max(_BUFFERED * self._receiver.frame_samples, BUFFER), _LARGEST_BUFFER)
        self.set_relative_rate(1, self._buffer // 2)  # which sizes the inputs' buffers
        self.set_min_output_buffer(0, 4 * config.num_slots * config.num_users)
        self.set_min_output_buffer(1, 16)  # a call writes no more slots than this output has room
        self.message_port_register_out(TIMING)
        self.message_port_register_out(IQ)
        self.message_port_register_in(COMBINER)
        self.set_msg_handler(COMBINER, self.note_combiner)
        self._notices, self._published_at = Notices(), -math.inf
        self._demodulator, self._outbox = Demodulator(self._receiver), Outbox(self)
        self._timing: SwitchTiming | None = None
        self._live: Receiver | None = None

    def feed(self, receiver: Receiver) -> None:
        """Hand the frames to the only block behind it, if that is live and has had all before."""
        if not (receiver.admission.is_lossless or self._outbox or self.has_unread_items):
            self._live = receiver

    @property
    def is_feeding(self) -> bool:
        return self._live is not None

    def counters(self) -> dict[str, Any]:
        """`samples` taken in; `frames` given out, and `broken_frames` that had lost samples; how
        often the sync was found anew, in `locks`; `gaps` in `rx_time`; `missed_frames` that
        never came; `skipped_frames` that the estimator had no time for; the offsets, also for all
        `users`; `switch_late_samples`, and the `out_of_step_frames` that this cost."""
        return self._receiver.counters()

    def note_combiner(self, message: Any) -> None:
        first, checksum = (read_number(message, key) for key in ("first_sample", "combiner"))
        if first is None or checksum is None:
            text = "IQ Receiver skips a message without `combiner` and `first_sample`"
            self._notices.warn("combiner", text)
        else:
            self._receiver.log.note(first, checksum % 2**32)

    def _open(self) -> None:
        self._receiver.warm()

    def _close(self) -> None:
        self._live = None
        self._demodulator.explain()

    def _has_own_work(self) -> bool:
        return bool(self._outbox) or self._demodulator.holds_a_frame

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if self._live and not self._live.is_running:
            return DONE
        if self._outbox:
            self._demodulator.hold_back()
        elif count := min(*map(len, inputs), self._buffer):
            self._put(self._demodulator.add(self._pieces(inputs, count), self._live))
            for port in range(len(inputs)):
                self.consume(port, count)
            self._publish_state()
        else:
            time.sleep(0.001)
            self._put(self._demodulator.add([]))
        if (timing := self._receiver.switch) and timing is not self._timing:
            self._timing, (first, length, late) = timing, timing
            values = SwitchTiming(int(first), float(length), int(late))._asdict()
            self.message_port_pub(TIMING, pmt.to_pmt(values))
        return self._outbox.write(outputs)

    def _publish_state(self) -> None:
        if (now := time.monotonic()) > self._published_at + _PUBLISH_S:
            self._published_at, counters = now, self.counters()
            for user in range(self._receiver.config.num_users):
                self.message_port_pub(IQ, iq_info(user, iq_state(user, counters)))

    def _pieces(self, inputs: Arrays, count: int) -> list[Piece]:
        first = self.nitems_read(0)
        for tag in self.get_tags_in_range(0, first, first + count, RX_RATE):
            self._receiver.set_rate(read_rate(tag.value, self._receiver.config.bandwidth_hz))
        tags = self.get_tags_in_range(0, first, first + count, RX_TIME)
        times = {0: None} | {tag.offset - first: read_time(tag.value) for tag in tags}
        tags = self.get_tags_in_range(0, first, first + count, COMBINER)
        changes = {tag.offset - first: (read_number(tag.value) or 0) % 2**32 for tag in tags}
        starts = sorted(times.keys() | changes.keys())
        return [
            Piece([each[start:end] for each in inputs], times.get(start), changes.get(start))
            for start, end in zip(starts, [*starts[1:], count], strict=True)
        ]

    def _put(self, frames: list[Heard]) -> None:
        runs = self._demodulator.runs(frames)
        if self._live:
            self._live.add(runs)
            return
        for run in runs:
            put_run(self._outbox, run)
        for heard in filter(lambda each: len(each.data), frames):
            self._outbox.put(1, heard.data[None], [(0, FRAME_INFO, name_info(heard.id))])
