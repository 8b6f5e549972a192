"""The data in a capture: each user's errors, and the files that they sent."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.files.output import writing
from nfbpd_core.iq.link.equaliser import Decoder, Tally, describe


class CapturedData:
    def __init__(self, paths: list[Path]) -> None:
        self._paths, self._tallies = paths, list[Tally]()

    def begin(self, config: SystemConfig) -> Callable[[np.ndarray], object] | None:
        """Return what takes each frame's data symbols, if frames have any."""
        if len(self._paths) > config.num_users:
            raise ValueError(f"--data takes at most one name for each of {config.num_users} users")
        if config.data_symbols <= config.num_users and not self._paths:
            return None
        decoder = Decoder(config)
        self._tallies = decoder.tallies
        return decoder.decode

    def finish(self, overwrite: bool) -> int:
        """Print and write; return the exit status."""
        status = 0
        for user, tally in enumerate(self._tallies):
            print(f"user {user}: {describe(tally.counters())}")
        for path, tally in zip(self._paths, self._tallies, strict=False):
            if tally.packets.file is None:
                print(f"not all of {path} came; send it for longer, or with a lower modulation")
                status = 1
                continue
            with writing([path], overwrite) as staged:
                staged[path].write_bytes(tally.packets.file)
            print(f"wrote {path}: {len(tally.packets.file)} bytes")
        return status
