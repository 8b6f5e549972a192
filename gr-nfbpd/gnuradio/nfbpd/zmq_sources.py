"""Blocks that receive slots, estimates, samples, and a 5G stack's messages."""

import math
import time
from collections.abc import Sequence
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.frames import Result, Run
from nfbpd_core.iq.nr.stacks import StackReceiver
from nfbpd_core.stream.backlog import Backlog
from nfbpd_core.stream.inputs import EstimateReader, SampleReader, SlotReader, StackReader
from nfbpd_core.stream.reader import Reader
from nfbpd_core.stream.receiver import Input, Receiver
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS, SLOT_ADDRESS, WAIT_S

from .block import DONE, Arrays, vector
from .link import make_link
from .samples import BUFFER, Chains, streams
from .source import Source
from .system import as_combiner
from .tags import Item, put_item, put_run

_FRAMES_PER_USER, _FRAMES = 8, 256  # that wait for a slow flowgraph


class _FrameSource(Source):
    """Live, it drops a user's older frames when the flowgraph is behind."""

    def __init__(self, name: str, port: Any, reader: Reader[Any], per_frame: int) -> None:
        super().__init__(name, [port], reader)
        is_lossless = reader.endpoint.lossless
        self._waiting = Backlog[Any](math.inf if is_lossless else _FRAMES_PER_USER * per_frame)
        self._most = 1 if is_lossless else _FRAMES * per_frame  # at which it stops reading
        self._dropped = self._dropped_frames = 0

    def counters(self) -> dict[str, Any]:
        pending, dropped, counts = self._waiting.size, self._dropped, super().counters()
        return counts | {
            "dropped": dropped,
            "dropped_frames": self._dropped_frames,
            "malformed": sum(counts["malformed_by_reason"].values()),
            "passed": counts["passed"] - dropped - pending,
            "pending": pending,
        }

    def _put(self, item: Any) -> None:
        raise NotImplementedError

    def _fill(self, outputs: Arrays) -> None:
        waiting, room = self._waiting, len(outputs[0])
        for item in self._reader.read(not waiting.size) if waiting.size < self._most else ():
            dropped = waiting.put(item[0].user, item, _size(item))
            self._dropped += sum(map(_size, dropped))
            self._dropped_frames += len({(each[0].stream, each[0].frame) for each in dropped})
        while waiting.size and room > 0:
            self._put(item := waiting.take(waiting.users()[0]))
            room -= _size(item)


def _size(item: Run | Result) -> int:
    return len(item.values) if isinstance(item, Run) else 1


class _SlotSource(_FrameSource):
    def __init__(self, name: str, config: SystemConfig, reader: Reader[Run]) -> None:
        super().__init__(name, vector(config.slot_shape), reader, config.num_slots)
        self.set_min_output_buffer(0, max(8, 4 * config.num_users) * config.num_slots)
        self._receiver: Receiver | None = None

    def feed(self, receiver: Receiver) -> Input | None:
        """Let the only block behind it read the socket, unless older slots are on their way."""
        if self._waiting.size or self._outbox or self.has_unread_items:
            return None
        self._receiver = receiver
        self._reader.resume()  # that block may have started first
        return self._reader

    def _put(self, item: Run) -> None:
        put_run(self._outbox, item)

    def _close(self) -> None:
        super()._close()
        self._receiver = None

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if not self._receiver:
            return super()._work(inputs, outputs)
        time.sleep(WAIT_S)
        return DONE if self._reader.has_ended or not self._receiver.is_running else 0


class zmq_slot_source(_SlotSource):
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
        super().__init__("ZMQ Slot Source", config, SlotReader(*link, users, idle_s))


class zmq_estimate_source(_FrameSource):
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
        reader = EstimateReader(*link, users, idle_s)
        super().__init__("ZMQ Estimate Source", vector(config.channel_shape), reader, 1)

    def _put(self, item: Result) -> None:
        put_item(self._outbox, Item(*item))


class zmq_iq_source(Source):
    """Receives samples, and gives each RF chain's with `rx_time` tags.

    Arguments are `zmq_slot_source`'s.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = SLOT_ADDRESS,
        *,
        bind: bool = False,
        lossless: bool = False,
        idle_s: float = 0.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        endpoint, _ = make_link(config, None, address, bind, lossless, curve_key, curve_peers)
        reader = SampleReader(endpoint, config, idle_s)
        super().__init__("ZMQ IQ Source", streams(config.num_rf_chains), reader)
        for port in range(config.num_rf_chains):
            self.set_min_output_buffer(port, BUFFER)
        self._chains = Chains(config, self._outbox)

    def _fill(self, outputs: Arrays) -> None:
        for each in self._reader.read(wait=True):
            self._chains.put(*each)


class zmq_nr_source(_SlotSource):
    """Receives a 5G stack's resource grids or SRS estimates, and gives all users' slots.

    A message is one NR slot's, after the numbers of its radio frame and slot. Without those, it is
    the next in line, or several as from a stock ZMQ sink.

    Args:
        content: "grids" or "estimates".
        combiner: (P, N_RF, N), which tells the slots apart; None is the config's.

    The other arguments are `zmq_slot_source`'s.
    """

    def __init__(
        self,
        config: SystemConfig,
        address: str = SLOT_ADDRESS,
        *,
        content: str = "grids",
        combiner: Any = None,
        bind: bool = False,
        lossless: bool = False,
        idle_s: float = 0.0,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        endpoint, _ = make_link(config, None, address, bind, lossless, curve_key, curve_peers)
        stack = StackReceiver(config, content, as_combiner(config, combiner))
        super().__init__("ZMQ NR Source", config, StackReader(endpoint, stack, idle_s))
