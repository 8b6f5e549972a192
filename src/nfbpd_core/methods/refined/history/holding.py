"""For how many frames the paths' gains and envelopes are held, and only the rays are fitted."""

from ....kernels.linalg.products import energy
from ....util.interval import Interval
from ..choose import Candidate
from ..fitting import Fit

_FIRST_HOLD, _LONGEST_HOLD = 3, 15  # frames
# An innovation test, in noise variances. Two frames' noise explains 2 for each degree of freedom.
_PER_DOF, _MARGIN = 2.5, 4.0
_REMAINDER = 0.5  # the same for what is not separable, which a held frame leaves out


def has_held_terms(fit: Fit, candidate: Candidate) -> bool:
    return bool(fit.synthesis and fit.paths.any_gain and candidate.is_clean)


class Holding:
    """Each refit that finds no change doubles the time until the next."""

    def __init__(self) -> None:
        self._refit = Interval()  # its result is the inflation of the error by validation
        self.forget()

    def forget(self) -> None:
        self._refit.start(0, 1.0)
        self._length = 0
        self._tracks: set[int] = set()

    @property
    def is_on(self) -> bool:
        return not self._refit.is_due

    def count(self) -> None:
        self._refit.count()

    def inflated(self, candidate: Candidate) -> Candidate:
        """As by the validation of the last refit."""
        return candidate._replace(nmse=min(candidate.nmse * self._refit.result, 1.0))

    def review(self, fit: Fit, inflation: float) -> None:
        """After a clean frame whose terms were refitted."""
        paths, state = fit.paths, fit.paths.state
        rows = paths.live[state.has_gain[paths.live]]
        dof, tracks = paths.envelope_dof(rows).clip(0), set(state.track_ids[rows].tolist())
        left = sum(energy(each) for _, _, each in paths.envelopes.values() if each is not None)
        is_steady = (
            tracks == self._tracks
            and (fit.explained[rows] < (_PER_DOF * dof + _MARGIN) * paths.noise).all()
            and left < (_REMAINDER * dof.sum() + 1) * paths.noise
        )
        longer = min(max(2 * self._length + 1, _FIRST_HOLD), _LONGEST_HOLD)
        self._length = longer if is_steady else 0
        self._refit.start(self._length, inflation)
        self._tracks = tracks
