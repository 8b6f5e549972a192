"""The Estimate Recorder block."""

from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.files.recording import Recorder
from nfbpd_core.model.combiner import check_combiner

from .block import Arrays, Block, vector
from .system import as_combiner
from .tags import Items


class estimate_recorder(Block):
    """Records estimates, with their paths, as SigMF.

    Args:
        config, combiner: the system, which is stored in the recording.
        path: its name, without an ending.
        overwrite: it may replace another.
    """

    def __init__(
        self, config: SystemConfig, path: str, *, combiner: Any = None, overwrite: bool = False
    ) -> None:
        shape = check_config(config).channel_shape
        super().__init__("Estimate Recorder", [vector(shape)], None)
        self._recorder = Recorder(
            path,
            "estimates",
            config,
            check_combiner(config, as_combiner(config, combiner)),
            overwrite,
        )
        self._items = Items(self, 0, shape)

    def _open(self) -> None:
        self._recorder.open()

    def _close(self) -> None:
        self._recorder.close()

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        for index in range(len(inputs[0])):
            self._recorder.write_result(self._items.peek(inputs[0], index).result)
        self.consume(0, len(inputs[0]))
        return 0
