"""The IQ Receiver block."""

import itertools
import math
import time
from collections.abc import Iterable
from typing import Any

import pmt

from nfbpd_core import SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.frames import SlotId
from nfbpd_core.iq import make_front_end
from nfbpd_core.iq.front_end import Heard, SwitchTiming
from nfbpd_core.stream.notices import Notices

from .block import Arrays, Block, log, optional, vector
from .outbox import Outbox
from .samples import BUFFER, RX_RATE, RX_TIME, TIMING, read_rate, read_time, streams
from .system import as_combiner
from .tags import (
    COMBINER,
    FRAME_INFO,
    IQ,
    SLOT_INFO,
    iq_info,
    name_info,
    read_number,
    slot_info,
)

_IDLE_S = 0.2  # without samples, after which a whole frame waits no longer for the next sync
_BEHIND_S = 0.25  # after a refusal, in which the estimator gets one frame at a time
_MOST_LOAD, _LATE_S = 0.6, 0.002  # of its time; so long beyond that, it skips all that it can
# Frames, and at most samples, of each input. A thread may wait several ms for a core.
_BUFFERED, _LARGEST_BUFFER = 48, 2**19
_INFO_EVERY = 4  # frames, between the tags that give the receiver's state
_PUBLISH_S = 0.25  # between the same on a port
_PATIENCE = 50  # frames' worth of samples without a frame, after which the causes are listed


def put_slots(outbox: Outbox, heard: Heard, counters: dict[str, Any] | None = None) -> None:
    """Each user's on output 0, with a tag on the first, which also tells of any `counters`."""
    name = heard.id
    for user, own in enumerate(heard.slots):
        value = slot_info(SlotId(user, name.frame, 0, name.stream, name.time_ns, heard.combiner))
        value = pmt.dict_add(value, IQ, iq_info(user, counters)) if counters else value
        outbox.put(0, own, [(0, SLOT_INFO, value)])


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
        self._notices, self._given_out = Notices(), itertools.count()
        self._published_at = -math.inf
        self._timing: SwitchTiming | None = None
        self._outbox, self._heard_at, self._refused_at = Outbox(self), 0.0, -math.inf
        self._is_flushed, self._has_explained, self._excess_s = True, False, 0.0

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
        self._explain(1)

    def _has_own_work(self) -> bool:
        return bool(self._outbox) or (not self._is_flushed and self._receiver.holds_a_frame)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if self._outbox:
            self._heard_at = time.monotonic()
        elif count := min(map(len, inputs)):
            may_skip = len(outputs) == 1 and self._unread[0].refuses
            self._receiver.is_wanted = self._is_wanted if may_skip else None
            began = time.monotonic()
            self._take(inputs, min(count, self._buffer))
            self._note_load(began - self._heard_at, time.monotonic() - began)
            self._heard_at, self._is_flushed = time.monotonic(), False
            self._publish_state()
            self._explain(_PATIENCE * self._receiver.frame_samples)
        elif time.monotonic() > self._heard_at + _IDLE_S:
            self._put(self._receiver.flush())
            self._is_flushed = True
        else:
            time.sleep(0.001)
        if (timing := self._receiver.switch) and timing is not self._timing:
            self._timing, (first, length, late) = timing, timing
            values = SwitchTiming(int(first), float(length), int(late))._asdict()
            self.message_port_pub(TIMING, pmt.to_pmt(values))
        return self._outbox.write(outputs)

    def _publish_state(self) -> None:
        if self._heard_at > self._published_at + _PUBLISH_S:
            self._published_at, counters = self._heard_at, self.counters()
            for user in range(self._receiver.config.num_users):
                self.message_port_pub(IQ, iq_info(user, counters))

    def _is_wanted(self) -> bool:
        """Whether the estimator would take another frame. It has yet to see those in the outbox."""
        refuses, users = self._unread[0].refuses, range(self._receiver.config.num_users)
        if refuses and all([refuses(user) for user in users]):  # noqa: C419 (each user is told)
            self._refused_at = time.monotonic()
            return False
        return not (self._outbox and time.monotonic() < self._refused_at + _BEHIND_S)

    def _note_load(self, idle_s: float, busy_s: float) -> None:
        """A file keeps the block busy too, so the load counts only once frames have been lost."""
        excess_s = max(self._excess_s - _MOST_LOAD * idle_s, 0) + (1 - _MOST_LOAD) * busy_s
        self._excess_s = min(excess_s, 2 * _LATE_S)
        has_lost = self._refused_at > -math.inf or self._receiver.has_had_a_gap
        self._receiver.is_late = has_lost and excess_s > _LATE_S

    def _take(self, inputs: Arrays, count: int) -> None:
        first = self.nitems_read(0)
        for tag in self.get_tags_in_range(0, first, first + count, RX_RATE):
            self._receiver.set_rate(read_rate(tag.value, self._receiver.config.bandwidth_hz))
        tags = self.get_tags_in_range(0, first, first + count, RX_TIME)
        times = {0: None} | {tag.offset - first: read_time(tag.value) for tag in tags}
        tags = self.get_tags_in_range(0, first, first + count, COMBINER)
        changes = {tag.offset - first: (read_number(tag.value) or 0) % 2**32 for tag in tags}
        starts = sorted(times.keys() | changes.keys())
        for start, end in zip(starts, [*starts[1:], count], strict=True):
            samples = [each[start:end] for each in inputs]
            self._put(self._receiver.add(samples, times.get(start), changes.get(start)))
        for port in range(len(inputs)):
            self.consume(port, count)

    def _put(self, frames: Iterable[Heard]) -> None:
        for heard in frames:
            is_due = next(self._given_out) % _INFO_EVERY == 0
            put_slots(self._outbox, heard, self.counters() if is_due else None)
            if len(heard.data):
                self._outbox.put(1, heard.data[None], [(0, FRAME_INFO, name_info(heard.id))])

    def _explain(self, samples: int) -> None:
        counts = self.counters()
        if counts["samples"] >= samples and not (counts["frames"] or self._has_explained):
            self._has_explained = True
            log.warning("IQ Receiver has found no frame: %s", self._receiver.why_no_frame())
