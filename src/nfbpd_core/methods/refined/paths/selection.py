"""Model selection: new rays, or a gain or an envelope for a path that is known.

Rays can imitate any envelope, a few at a time, and real rays can lie close together. The penalised
likelihood decides between them. For a ray and for a gain, a score test gives its change at once.
For fragments as one path it takes a trial, and the score tests say which trials are worth making.
"""

import itertools

import numpy as np

from ....model.array import array_of
from .fragments import COHERENT, fragment_sets, is_within_a_gain
from .frequency_basis import FrequencyBasis
from .nodes import MANY_ROWS
from .pathset import PathSet
from .score_tests import ScoreTests
from .terms import Terms
from .trials import keep_best, penalty, with_envelope, with_gain
from .windows import Windows

_GAIN_PENALTY = 3.5  # beyond that of its variances; noise passes once in 20,000
# One term of an envelope looks like two rays, one on either side, so it scores about twice what
# the best ray does. A real ray scores more than any term.
_GAIN_LEAD = 1.3  # over the best ray: between 1 and a tilt's 1.75
_TAPER_LEAD = 0.9  # lower, as a trial follows; a real ray gives 0.4 to 0.8
# Fragments of one path, for a trial before the search has ended. With fewer, an envelope would
# absorb real rays that are still to be found.
_EARLY_FRAGMENTS = 4
_NOISE_FALL = 0.8  # 1 dB
_RICH_PATHS = 8  # from so many paths, with more to come, the channel is rich
_DOMINANT_SHARE = 0.3  # of the paths' energy, in one set of fragments


class ModelSelection:
    """Thresholds, ratios and penalties are in units of log likelihood."""

    def __init__(self, basis: FrequencyBasis, windows: Windows, paths: PathSet) -> None:
        self._basis, self._windows, self._paths = basis, windows, paths
        self._array, self.terms = array_of(basis.config), Terms(basis, windows, paths)
        self._is_suspect = np.zeros(len(paths.state.delays), bool)  # it has scored for a taper
        self._tried = np.zeros(len(self._is_suspect))  # its fragments' penalty after the last trial
        self.begin(0.0)

    def begin(self, threshold: float) -> None:
        """Start a frame, once its tracks are in. Their envelopes count as tried."""
        paths, self._threshold = self._paths, threshold
        self._is_suspect[:], self._tried[:], self._gains_are_rare = False, 0, False
        self.terms.explained[:] = 0
        self._stale = set(paths.envelopes)  # fitted under other conditions, so a trial starts anew
        self._beside: dict[int, tuple[set[int], float]] = {}  # a new envelope's paths and noise
        for row in self._stale:
            self._tried[row] = self._penalty(np.array([row]))

    def add_terms(self, ratios: np.ndarray) -> bool:
        """Give known paths a term, if that beats new rays; say whether any got one.

        `ratios` are those rays' log-likelihood ratios, in falling order.
        """
        paths, threshold = self._paths, self._threshold
        self._forget_dropped()
        best = 0.0 if paths.full else ratios[:1].sum()
        is_rich = best > 0 and paths.count >= _RICH_PATHS and paths.sensing.num_rows >= MANY_ROWS
        dominant = self._dominant() if is_rich else paths.live
        if not paths.count or (self._gains_are_rare and not len(dominant)):
            return False
        tests = ScoreTests(self._basis, self._windows, paths, threshold)
        rows, (gain, echoes), taper = tests.rows, tests.gain, tests.taper
        gain = gain * (gain > np.maximum(_GAIN_LEAD * echoes, max(best, _GAIN_PENALTY)))
        best_taper = taper.max() * (taper.max() > threshold)
        if is_rich:
            # Rays not yet found imitate a term here and there. A passband shows in most paths.
            energies, has_gain = paths.state.energies[rows], paths.state.has_gain[rows]
            self._gains_are_rare = energies @ ((gain > 0) | has_gain) < energies.sum() / 2
            is_eligible = np.isin(rows, dominant) | (not self._gains_are_rare)
            gain, taper = gain * is_eligible, taper * is_eligible
        takes_gain = gain.max() > max(_GAIN_LEAD * best, best_taper)
        if not takes_gain:
            self._is_suspect[rows[taper > max(_TAPER_LEAD * best, threshold)]] = True
        if self._try_early(dominant):
            return True
        chosen = rows[(gain > 0) & takes_gain]
        for row in chosen:
            self.terms.fit_gain(row)
        return bool(paths.state.has_gain[chosen].any())

    def _try_early(self, rows: np.ndarray) -> bool:
        """Try the fragments that would waste further rounds; say whether one is now one path."""
        paths = self._paths
        return any(
            len(fragments) >= _EARLY_FRAGMENTS
            and self._penalty(fragments) > 2 * self._tried[fragments].max()
            and self._try(
                fragments, is_within_a_gain(self._array, paths, fragments), as_envelope=True
            )
            for fragments in fragment_sets(paths, rows[self._may_taper(rows)])
        )

    def merge_fragments(self) -> bool:
        """With no ray left to find, try fragments as one path; say whether any now are."""
        paths, live = self._paths, self._paths.live
        self._forget_dropped()
        paths.fill_gram()
        is_coherent = (paths.state.coherence[live][:, live] > COHERENT).sum(axis=1) > 1
        for fragments in fragment_sets(paths, live[is_coherent | self._may_taper(live)]):
            is_due = self._penalty(fragments) > self._tried[fragments].max() + self._threshold / 2
            if fitted := paths.envelopes.get(fragments[0]):
                if self._has_become_stale(fragments[0]) and self._try(fragments[:1], False, True):
                    return True
                is_stale, envelope = fragments[0] in self._stale, fitted.posterior
                # An innovation test. A new frame's noise alone explains 2 for each parameter.
                innovation = self.terms.explained[fragments[0]] / paths.noise - 3 * envelope.dof
                as_gain = is_stale and envelope.variation < envelope.cost * paths.noise
                is_due &= is_stale or len(fragments) > 1
                is_due |= as_gain or (is_stale and innovation > self._threshold)
            else:
                as_gain = is_within_a_gain(self._array, paths, fragments)
            if is_due and self._try(fragments, as_gain, any(self._may_taper(fragments))):
                return True
        return False

    def _has_become_stale(self, row: int) -> bool:
        """An envelope keeps the windows with which it made up for a wrong or a missing path.

        So it is stale, once, if a path that it was fitted beside is gone or the noise has fallen.
        """
        live, noise = set(self._paths.live.tolist()), self._paths.noise
        beside, then = self._beside.get(row, (live, noise))
        if beside <= live and noise > _NOISE_FALL * then:
            return False
        del self._beside[row]
        self._stale.add(row)
        return True

    def _try(self, fragments: np.ndarray, as_gain: bool, as_envelope: bool) -> bool:
        if not (as_gain or as_envelope):
            return False
        paths, first = self._paths, fragments[0]
        is_first, anew = first not in paths.envelopes, first in self._stale
        hypotheses = itertools.chain(
            with_gain(paths, self.terms, fragments) if as_gain else (),
            with_envelope(self._basis.config, paths, self.terms, fragments, anew)
            if as_envelope
            else (),
        )
        has_changed = keep_best(paths, fragments, hypotheses, self._threshold)
        self._tried[fragments] = self._penalty(fragments[np.isin(fragments, paths.live)])
        self._stale.discard(first)
        if is_first and first in paths.envelopes:
            self._beside[first] = set(paths.live.tolist()), paths.noise
        return has_changed

    def _penalty(self, rows: np.ndarray) -> float:
        return penalty(self._paths, rows, self._threshold, self._paths.noise)

    def _may_taper(self, rows: np.ndarray) -> np.ndarray:
        is_smooth = self._basis.has_delay(self._paths.envelope_dof(rows))
        return self._paths.state.has_taper[rows] | (self._is_suspect[rows] & is_smooth)

    def _dominant(self) -> np.ndarray:
        """The paths of a rich channel that may take a term even if gains are rare."""
        paths, energies = self._paths, self._paths.state.energies
        if paths.envelopes:
            return paths.live
        least = _DOMINANT_SHARE * energies[paths.live].sum()
        sets = fragment_sets(paths, paths.strongest(round(1 / _DOMINANT_SHARE)))
        return np.concatenate([paths.live[:0], *(c for c in sets if energies[c].sum() > least)])

    def _forget_dropped(self) -> None:
        if self._tried.any() or self._is_suspect.any():
            gone = ~np.isin(np.arange(len(self._tried)), self._paths.live)
            self._is_suspect[gone], self._tried[gone] = False, 0
