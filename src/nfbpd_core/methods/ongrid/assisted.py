"""The paper's methods on hardware that the paper does not have.

They have no notion of delay or of slot phase. So `bpd-refined` supplies each slot's timing and the
subcarriers and hops without a pilot, and the chosen method estimates the rest.
"""

from dataclasses import replace

import numpy as np

from ...estimate import Estimate
from ...model.whitening import Whitened, Whitener
from ..base import Method, Options
from ..refined import Refined


class Assisted(Method):
    def __init__(self, whitener: Whitener, options: Options, method: Method) -> None:
        self._method = method
        self._assistant = Refined(whitener, replace(options, max_paths=None, track=False))
        super().__init__(whitener, options)

    def warm(self) -> None:
        self._assistant.warm()

    def _allocate(self) -> None:
        super()._allocate()
        self._method, self._assistant = self._method.clone(), self._assistant.clone()

    def _estimate(self, frame: Whitened) -> Estimate:
        filler = self._assistant.channel(frame)
        if slots := self._assistant.fitter.slots:
            filler *= np.complex64(np.exp(1j * slots.common))
            frame.values[:] *= slots.correction().repeat(self.config.num_rf_chains, axis=1)
        if frame.sounded is not None:
            sensed = frame.sensing.forward.apply(filler[self._whitener.rows] / frame.scale)
            is_gap = self._whitener.has_pilot[:, None] & ~frame.sounded
            np.copyto(frame.values, sensed, where=is_gap.repeat(self.config.num_rf_chains, axis=1))
        estimate = self._method._estimate(frame)
        empty = self._whitener.rows[~self._whitener.has_pilot]
        estimate.channel[empty] = filler[empty]
        return estimate
