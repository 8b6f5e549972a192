"""The Data Equaliser block."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.iq.link.equaliser import Decoder, describe
from nfbpd_core.util import checks

from .block import Arrays, Block, optional, vector
from .iq_receiver import data_shape
from .outbox import Outbox
from .samples import BUFFER
from .tags import FRAME_INFO, Items, name_info


class data_equaliser(Block):
    """Data symbols from the IQ Receiver in. Optional outputs: equalised symbols, and their bytes.

    Users follow each other on both, each from a `frame_info` tag with its `user` and `evm_db`.

    Args:
        config: the system.
        files: where to write each user's file, once all of it has come.
        overwrite: those may replace others.
        print_s: print each user's EVM and error rate this often, and at the end; 0 is never.
    """

    def __init__(
        self,
        config: SystemConfig,
        *,
        files: Sequence[str] = (),
        overwrite: bool = False,
        print_s: float = 0.0,
    ) -> None:
        self._decoder = Decoder(config)
        names = [files] if isinstance(files, str | Path) else files
        self._unwritten = {user: Path(name).expanduser() for user, name in enumerate(names) if name}
        if len(names) > config.num_users or len(set(self._unwritten.values())) < len(
            self._unwritten
        ):
            raise ValueError(
                f"files must be different names, one for each of {config.num_users} users"
            )
        check_outputs(self._unwritten.values(), overwrite)
        super().__init__(
            "Data Equaliser", [vector(data_shape(config))], optional(0, np.complex64, np.uint8)
        )
        for port in range(2):
            self.set_min_output_buffer(port, BUFFER)
        self._items, self._outbox = Items(self, 0, data_shape(config)), Outbox(self)
        self._print_s, self._printed_at = checks.number("print_s", print_s, 0), time.monotonic()

    def counters(self) -> list[dict[str, Any]]:
        """For each user: `frames`, the median `evm_db`, `throughput_bps` on the air, `file_bytes`
        once whole, and the test pattern's `bit_error_rate` or a file's `packet_error_rate`."""
        return [each.counters() for each in self._decoder.tallies]

    def files(self) -> list[bytes | None]:
        """Each user's, or None until it is whole."""
        return [each.packets.file for each in self._decoder.tallies]

    def _close(self) -> None:
        self._print(0)

    def _has_own_work(self) -> bool:
        return bool(self._outbox)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if not self._outbox and len(inputs[0]):
            name, data, *_ = self._items.peek(inputs[0])
            for user, (symbols, payload, evm_db) in enumerate(self._decoder.decode(data.channel)):
                tags = [(0, FRAME_INFO, name_info(name._replace(user=user), evm_db=evm_db))]
                for port, items in enumerate(
                    (symbols.ravel(), np.frombuffer(payload, np.uint8))[: len(outputs)]
                ):
                    self._outbox.put(port, items, tags)
            self.consume(0, 1)
            self._write_files()
            self._print(self._print_s)
        return self._outbox.write(outputs)

    def _write_files(self) -> None:
        for user, data in enumerate(self.files()):
            if data is not None and user in self._unwritten:
                path = self._unwritten.pop(user)
                with writing([path], overwrite=True) as staged:
                    staged[path].write_bytes(data)

    def _print(self, after_s: float) -> None:
        if self._print_s and time.monotonic() >= self._printed_at + after_s:
            self._printed_at = time.monotonic()
            for user, counts in enumerate(self.counters()):
                print(f"user {user}: {describe(counts)} over {counts['frames']} frames", flush=True)
