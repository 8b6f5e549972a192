"""The Beamformer block."""

import dataclasses
import time
from collections import deque

from nfbpd_core import SystemConfig, beamforming_weights
from nfbpd_core.beamforming.weights import DELAY_LINES, MODES, combine, warm_weights
from nfbpd_core.config import at_antennas, check_config
from nfbpd_core.frames import Result
from nfbpd_core.stream.matching import UserMatcher
from nfbpd_core.util import checks

from .block import Arrays, Block, vector
from .tags import Item, Items, write_item


class beamformer(Block):
    """Estimates in, each user's weights (M, N) out.

    Args:
        config: the system.
        mode, delay_lines: as for `nfbpd_core.beamforming_weights`.
        users: K, the estimates of one frame that are served together.
        timeout_s: how long a frame waits for a missing user, once.
    """

    def __init__(
        self,
        config: SystemConfig,
        *,
        mode: str = "maximum-ratio",
        users: int = 1,
        delay_lines: int = DELAY_LINES,
        timeout_s: float = 0.25,
    ) -> None:
        port = vector(check_config(config).channel_shape)
        super().__init__("Beamformer", [port], [port])
        self.set_min_output_buffer(0, 8)
        self.set_mode(mode)
        self._config = config
        self._delay_lines = checks.whole("delay_lines", delay_lines, 1)
        self._matcher = UserMatcher(users, timeout_s)
        self._items = Items(self, 0, config.channel_shape)
        self._ready: deque[Item] = deque()

    def set_mode(self, mode: str) -> None:
        self._mode = checks.choice("mode", mode, MODES)

    def _open(self) -> None:
        warm_weights()

    def _has_own_work(self) -> bool:
        return bool(self._ready) or self._matcher.waiting

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if not self._ready:
            if len(inputs[0]):
                result = self._items.peek(inputs[0], copy=True).result
                self.consume(0, 1)
                groups = self._matcher.add(result, time.monotonic())
            else:
                time.sleep(0.001)
                groups = self._matcher.ready(time.monotonic())
            for group in groups:
                self._serve(group)
        count = min(len(self._ready), len(outputs[0]))
        for index in range(count):
            write_item(self, 0, outputs[0], index, self._ready.popleft())
        return count

    def _serve(self, group: list[Result]) -> None:
        estimates, users = [each.estimate for each in group], tuple(each.id.user for each in group)
        weights = beamforming_weights(self._mode, self._config, estimates, self._delay_lines)
        for (name, estimate), own in zip(group, weights, strict=True):
            response = combine(own, at_antennas(self._config, estimate.channel))
            self._ready.append(
                Item(name, dataclasses.replace(estimate, channel=own), users, response)
            )
