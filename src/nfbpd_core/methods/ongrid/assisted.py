"""The paper's methods on hardware that the paper does not have.

They have no notion of delay or of slot phase. So `bpd-refined` supplies each slot's timing and the
subcarriers and hops without a pilot, and the chosen method estimates the rest.
"""

import math

import numpy as np

from ...estimate import Estimate
from ...model.whitening import Whitened, Whitener
from ..base import Method, Options
from ..refined.fitting import PathFitter
from ..refined.models import cold_channel
from ..refined.plan import Plan
from ..refined.tables import Tables


class Assisted(Method):
    def __init__(self, whitener: Whitener, options: Options, method: Method) -> None:
        self._method = method
        self._tables = Tables(whitener)
        super().__init__(whitener, options)

    def warm(self) -> None:
        self._fitter.warm()

    def _allocate(self) -> None:
        super()._allocate()
        self._method = self._method.clone()
        self._fitter = PathFitter(self._tables, None, self._options.threads)

    def _estimate(self, frame: Whitened) -> Estimate:
        plan = Plan(self._options.max_work or math.inf, self._known_noise(frame))
        filler, fit = cold_channel(self._tables, self._fitter, frame, plan)
        if slots := fit.slots:
            filler = filler * np.complex64(np.exp(1j * slots.common))
            frame.values[:] *= slots.correction().repeat(self.config.num_rf_chains, axis=1)
        if frame.sounded is not None:
            sensed = frame.sensing.forward.apply(filler[self._whitener.rows] / frame.scale)
            is_gap = self._whitener.has_pilot[:, None] & ~frame.sounded
            np.copyto(frame.values, sensed, where=is_gap.repeat(self.config.num_rf_chains, axis=1))
        estimate = self._method._estimate(frame)
        empty = self._whitener.rows[~self._whitener.has_pilot]
        estimate.channel[empty] = filler[empty]
        return estimate
