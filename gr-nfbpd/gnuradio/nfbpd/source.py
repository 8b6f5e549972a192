"""The base of every block that reads a socket."""

from typing import Any

from nfbpd_core.stream.reader import Reader

from .block import DONE, Arrays, Block
from .outbox import Outbox


class Source(Block):
    """A subclass puts the reader's items in the outbox."""

    def __init__(self, name: str, ports: Any, reader: Reader[Any]) -> None:
        super().__init__(name, None, ports)
        self.set_blkd_input_timer_value(1)  # or the scheduler sleeps 250 ms after an idle call
        self._reader, self.address, self._outbox = reader, reader.address, Outbox(self)

    def finish(self) -> None:
        """Close the socket, pass on what has been taken in, and then end the flowgraph."""
        self._reader.finish()

    def counters(self) -> dict[str, Any]:
        """Under the names that `nfbpd receive --json` has; docs/blocks.md lists them."""
        return self._reader.counters()

    def _fill(self, outputs: Arrays) -> None:
        """Read, waiting a moment if there is nothing to give out."""
        raise NotImplementedError

    def _open(self) -> None:
        self._reader.resume()

    def _close(self) -> None:
        self._reader.stop()

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if not self._outbox:
            self._fill(outputs)
        if self._reader.has_ended and not self._outbox:
            return DONE
        return self._outbox.write(outputs)
