"""The periodic checks of a tracked channel. A result stands until its check is due again."""

from ....util.interval import Interval
from ..error_prediction import antenna_error
from ..fitting import Fit

_ANTENNAS_EVERY = 16  # frames
# The same above this NMSE, which a calibration may be mending.
_ANTENNA_NMSE, _ANTENNAS_SOONER = 1e-4, 4
_LARGE_ANTENNA_NMSE = 0.006  # it could set the verdict


class Checks:
    """Attributes are intervals with these results.

    Attributes:
        chains: the NMSE that gains of the RF chains cause.
        refutation: the NMSE that held-out slots gave, if it was large.
        unseen: the weight that they gave to what the combiner does not see.
    """

    def __init__(self) -> None:
        self.chains = Interval()
        self.refutation = Interval()
        self.unseen = Interval(result=1.0)
        self._antennas = Interval()
        self._last_found = 0.0

    def count(self) -> None:
        """A frame that is validated."""
        self.chains.count()
        self.refutation.count()
        self.unseen.count()

    def antenna_error(self, fit: Fit, signal: float, other_error: float) -> float:
        """Such errors last and chance does not, so among tracked frames two in a row must agree."""
        self._antennas.count()
        if self._antennas.is_due or not fit.is_quick:
            found = antenna_error(fit.frame.whitener, fit.paths) / max(signal, 1e-300)
            agreed = min(found, self._last_found) if fit.is_quick else 0.0
            is_large = found > _LARGE_ANTENNA_NMSE
            nmse = agreed if fit.is_quick and not is_large else found
            every = _ANTENNAS_SOONER if nmse > _ANTENNA_NMSE else _ANTENNAS_EVERY
            if is_large or found > 2 * agreed + other_error / max(signal, 1e-300) / 4:
                every = 1
            self._antennas.start(every, nmse)
            self._last_found = found
        return self._antennas.result * signal
