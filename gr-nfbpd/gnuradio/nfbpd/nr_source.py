"""The ZMQ NR Source block."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.iq.front_end import Heard
from nfbpd_core.iq.nr.stacks import StackReceiver
from nfbpd_core.stream.sockets import SLOT_ADDRESS
from nfbpd_core.stream.wire import WireError

from .block import vector
from .iq_receiver import put_slots
from .link import make_link
from .listening import Listening
from .system import as_combiner

_NUMBERS = struct.Struct("<HH")  # of the radio frame and the slot
_MOST_ITEMS, _QUEUED = 64, 64  # in a message; messages


class zmq_nr_source(Listening):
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
        self._receiver = StackReceiver(config, content, as_combiner(config, combiner))
        sizes = _MOST_ITEMS * self._receiver.item_bytes, _QUEUED
        super().__init__("ZMQ NR Source", [vector(config.slot_shape)], endpoint, sizes, idle_s)
        self.set_min_output_buffer(0, 4 * config.num_slots * config.num_users)

    def counters(self) -> dict[str, Any]:
        """As those of `zmq_slot_source`."""
        config, found = self._receiver.config, self._receiver.counters()
        frames = found["frames"] * config.num_users
        return super().counters() | {
            "received": frames * config.num_slots + self._malformed.total(),
            "passed": frames * config.num_slots,
            "frames": frames,
            "missing_frames": (found["broken_frames"] + found["missed_frames"]) * config.num_users,
        }

    def _take(self, message: bytes) -> None:
        for heard in self._frames(memoryview(message)):
            put_slots(self._outbox, heard)
        if (counts := self._receiver.counters())["broken_frames"] > 2 and not counts["frames"]:
            self._notices.warn("none", f"no frame in the NR slots: {self._receiver.why_no_frame()}")

    def _frames(self, message: memoryview) -> Iterator[Heard]:
        receiver, size = self._receiver, self._receiver.item_bytes
        if len(message) == size + _NUMBERS.size:
            try:
                number = receiver.check_number(*_NUMBERS.unpack_from(message))
            except ValueError as error:
                raise WireError("index", str(error)) from None
            yield from receiver.add(receiver.decode(message[_NUMBERS.size :]), number)
        elif len(message) % size or not message:
            raise WireError(
                "length",
                f"it has {len(message)} bytes, but an NR slot has {size}, and its numbers "
                f"{_NUMBERS.size} more",
            )
        else:
            for at in range(0, len(message), size):
                yield from receiver.add(receiver.decode(message[at : at + size]))
