"""How the emulators take up the combiners that a receiver publishes."""

from collections.abc import Sequence

from nfbpd_core import Emulator
from nfbpd_core.stream.combiner_listener import CombinerListener
from nfbpd_core.util import checks

from .link import make_link


class AimFollower:
    """With an `address` of "" it does nothing."""

    def __init__(
        self,
        emulator: Emulator,
        address: str,
        lag: int,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        self._emulator, self._lag = emulator, checks.whole("aim_lag", lag, 0, 100)
        link = emulator.config, None, address, False, False, curve_key, curve_peers
        self._endpoint = make_link(*link)[0] if address else None
        self._listener: CombinerListener | None = None
        self.taken = 0

    def poll(self) -> None:
        if not self._endpoint:
            return
        self._listener = self._listener or CombinerListener(self._emulator.config, self._endpoint)
        if combiner := self._listener.newest():
            self._emulator.obey(combiner.weights, self._lag)
            self.taken += 1

    def close(self) -> None:
        if self._listener:
            self._listener.close()
        self._listener = None
