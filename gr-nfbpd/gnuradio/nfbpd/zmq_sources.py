"""Blocks that receive slots and estimates in the wire format."""

import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.stream import wire
from nfbpd_core.stream.reader import Reader
from nfbpd_core.stream.runs import Run
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS, SLOT_ADDRESS
from nfbpd_core.util import checks
from nfbpd_core.util.copying import copy_into

from .block import DONE, WAIT_S, Arrays, Block, vector
from .link import make_link
from .tags import Item, tag_slot, write_item


class _Source(Block):
    def __init__(self, name: str, port: Any, reader: Reader, idle_s: float) -> None:
        super().__init__(name, None, [port])
        self.set_blkd_input_timer_value(1)  # or the scheduler sleeps 250 ms after an idle call
        self._reader, self.address = reader, reader.address
        self._idle_s = checks.number("idle_s", idle_s, 0) or math.inf
        self._heard_at, self._received = math.inf, 0
        self._finishing = False

    def finish(self) -> None:
        """Close the socket, pass on what has been taken in, and then end the flowgraph."""
        self._finishing = True

    def counters(self) -> dict[str, Any]:
        """Under the names that `nfbpd receive --json` has; docs/blocks.md lists them."""
        reader = self._reader
        counts = {
            "received": reader.received,
            "malformed_by_reason": dict(reader.malformed),
            "dropped": reader.inbox.dropped,
            "dropped_frames": reader.inbox.dropped_frames,
            "passed": reader.inbox.taken,
            "pending": reader.inbox.size,
            "frames": reader.frames,
            "missing_frames": reader.missing_frames,
        }
        return counts | {"malformed": counts["malformed_by_reason"], "queued": counts["pending"]}

    def _write(self, parts: list[Any], output: np.ndarray) -> None:
        raise NotImplementedError

    def _open(self) -> None:
        self._reader.resume()
        self._heard_at, self._received = math.inf, self._reader.received

    def _close(self) -> None:
        self._reader.stop(for_good=self._finishing)
        self._finishing = False

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if finishing := self._finishing:
            self._reader.stop(for_good=True)
        refuses = None if finishing else self._unread[0].refuses
        parts = self._reader.take(len(outputs[0]), 0 if finishing else WAIT_S, refuses)
        self._write(parts, outputs[0])
        # Any message starts the clock, but only a good one puts it back.
        if (
            parts
            or self._reader.inbox.size
            or (self._heard_at == math.inf and self._reader.received > self._received)
        ):
            self._heard_at = time.monotonic()
        elif time.monotonic() > self._heard_at + self._idle_s:
            self.finish()
        return DONE if finishing and not parts else sum(map(len, parts))


class zmq_slot_source(_Source):
    """Receives slots, singly or a frame at a time.

    A malformed message is counted, explained once and skipped.

    Args:
        config: the system.
        address: tcp://HOST:PORT or ipc://PATH.
        combiner: a message is skipped if its checksum is not that of this one, of its cycle, or of
            one that an estimator here has aimed; None checks nothing.
        bind: or else connect.
        lossless: PULL with backpressure, in place of SUB.
        users: those to subscribe to; none is all.
        idle_s: end the flowgraph after this long without a good message; 0 never does. The clock
            starts at the first message of any kind.
        curve_key, curve_peers: our .key_secret file, and the .key files of those to trust.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = SLOT_ADDRESS,
        *,
        combiner: Any = None,
        bind: bool = False,
        lossless: bool = False,
        users: Sequence[int] = (),
        idle_s: float = 0.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        link = make_link(config, combiner, address, bind, lossless, curve_key, curve_peers)
        reader = Reader(*link, wire.SLOT, config.num_slots, users)
        super().__init__("ZMQ Slot Source", vector(config.slot_shape), reader, idle_s)
        self.set_min_output_buffer(0, 8 * config.num_slots)

    def _write(self, parts: list[Run], output: np.ndarray) -> None:
        index = 0
        for run in parts:
            tag_slot(self, index, run.first)
            if len(run) > 1:
                tag_slot(self, index + len(run) - 1, run.name(len(run) - 1))
            copy_into(output[index:], run.values)
            index += len(run)


class zmq_estimate_source(_Source):
    """Receives estimates, or rebuilds them from paths. Arguments are `zmq_slot_source`'s."""

    def __init__(
        self,
        config: SystemConfig,
        address: str = ESTIMATE_ADDRESS,
        *,
        combiner: Any = None,
        bind: bool = False,
        lossless: bool = False,
        users: Sequence[int] = (),
        idle_s: float = 0.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        link = make_link(config, combiner, address, bind, lossless, curve_key, curve_peers)
        reader = Reader(*link, wire.ESTIMATE, 1, users)
        super().__init__("ZMQ Estimate Source", vector(config.channel_shape), reader, idle_s)

    def _write(self, parts: list[Any], output: np.ndarray) -> None:
        for index, (result,) in enumerate(parts):
            write_item(self, 0, output, index, Item(*result))
