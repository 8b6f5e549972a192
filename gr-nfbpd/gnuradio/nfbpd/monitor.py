"""The Monitor block."""

import contextlib
import time
from typing import Any

import gnuradio.blocks as blocks
import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.stream.monitor_state import MonitorState, Summary

from .block import Arrays, Block, optional, vector
from .tags import FRAME_INFO, IQ, Items, read_data_info, read_iq_info

_POLL_MS, _IDLE_MS = 4, 250


class monitor(Block):
    """Shows the paths, the channel, NMSE and SNR over time, and each user's numbers.

    Input 0 takes estimates. Optional input 1 takes true channels, and optional input 2 equalised
    symbols. It takes whatever comes at once, and a timer draws a few of the frames. The port `iq`
    takes an IQ Receiver's, to show its state also while it gives no frame.

    Args:
        config: the system.
    """

    def __init__(self, config: SystemConfig) -> None:
        from .gui.window import Window  # needs Qt, which the other blocks do not

        shape = check_config(config).channel_shape
        super().__init__("Monitor", optional(1, vector(shape), vector(shape), np.complex64), None)
        self._monitor_state, self._items = (
            MonitorState(config),
            [Items(self, port, shape) for port in (0, 1)],
        )
        self._window, self._has_truth = Window(self._monitor_state), True
        self._sender: tuple[int, float | None] = 0, None
        self._worked_at = 0.0
        self.message_port_register_in(IQ)
        self.set_msg_handler(IQ, self.note_iq)

    def note_iq(self, message: Any) -> None:
        with contextlib.suppress(ValueError, TypeError, RuntimeError):  # it is no such dictionary
            user, values = read_iq_info(message)
            if values:
                self._monitor_state.add_iq(user, values, time.monotonic())

    def qwidget(self) -> Any:
        return self._window

    def no_truth(self) -> Any:
        """A source to connect to input 1 when only input 2 is wanted: GNU Radio allows no gap."""
        self._has_truth = False
        return blocks.null_source(8 * int(np.prod(self._monitor_state.config.channel_shape)))

    def counters(self) -> list[dict[str, Any]]:
        """For each `user`: `estimates`, `estimates_per_s`, `latency_s`, `missing_frames`,
        `poor_fits`, `evm_db` and `frames_per_estimate`."""
        users = self._monitor_state.summaries(time.monotonic())
        names = (*Summary._fields[:7], "frames_per_estimate")
        return [{name: getattr(each, name) for name in names} for each in users]

    def forecast(self, noutput_items: int, ninputs: int) -> list[int]:
        """As in `Join`: the other inputs' last items stay, so that only input 0 ends the block."""
        is_due = self._polls and time.monotonic() > self._worked_at + _POLL_MS / 1000
        return [int(not is_due), *[0] * (ninputs - 1)]

    def _open(self) -> None:
        self._polls = self.detail().ninputs() > 1
        self.set_blkd_input_timer_value(_POLL_MS + 1 if self._polls else _IDLE_MS)
        self._seen = [0, 0, 0]  # of each input, the items that are left in its buffer

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        now_s, now_ns = time.monotonic(), time.time_ns()
        if len(inputs) > 1 and self._has_truth:
            for index in range(self._seen[1], len(inputs[1])):
                self._monitor_state.add_truth(self._items[1].peek(inputs[1], index).result, now_s)
            self._leave_last(1, len(inputs[1]))
        for index in range(len(inputs[0])):
            self._monitor_state.add_estimate(
                self._items[0].peek(inputs[0], index).result, now_s, now_ns
            )
        self.consume(0, len(inputs[0]))
        if len(inputs) > 2 and len(inputs[2]) > self._seen[2]:
            self._take_symbols(inputs[2], self._seen[2])
            self._leave_last(2, len(inputs[2]))
        self._worked_at = time.monotonic()
        return 0

    def _leave_last(self, port: int, count: int) -> None:
        self._seen[port] = min(count, 1)
        self.consume(port, count - self._seen[port])

    def _take_symbols(self, symbols: np.ndarray, start: int) -> None:
        """A tag says whose symbols follow it, and may give their EVM."""
        first = self.nitems_read(2)
        tags = self.get_tags_in_range(2, first + start, first + len(symbols), FRAME_INFO)
        infos = {start: self._sender}
        infos |= {tag.offset - first: read_data_info(tag.value) for tag in tags}
        starts = sorted(infos)
        for begin, end in zip(starts, [*starts[1:], len(symbols)], strict=True):
            user, evm_db = self._sender = infos[begin]
            self._monitor_state.add_symbols(user, symbols[begin:end], evm_db)
