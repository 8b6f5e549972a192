"""Finding the radio frame's timing: a matched filter for one symbol, then the pattern round it."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.special

from .waveform import NrWaveform

_MOST_INDICES, _MOST_SYMBOLS = 160, 16  # that are tried for a peak; that judge each
_FALSE_ALARM = 1e-9  # of one delay
_FLOOR = 3.0  # times the filter's median power
_PREFIX_SIGMAS = 3.0
_AS_GOOD = 0.8  # of the best score, for a presumed timing to stand


class Timing(NamedTuple):
    score: float
    origin: int  # the sample at which radio frame 0 begins, as far as the pattern tells


class Search:
    """In one block of samples, (any, N_RF)."""

    def __init__(self, wave: NrWaveform, samples: np.ndarray) -> None:
        self._wave, self._pattern, self._carrier = wave, wave.pattern, wave.carrier
        self._samples, self._length = np.nan_to_num(samples, posinf=0, neginf=0), len(samples)
        self._samples /= np.float32(max(np.abs(self._samples).max(initial=0), 1e-30))
        self._width, self._span = wave.carrier.size + wave.carrier.prefix, wave.pattern.delay_span
        self._spectrum = scipy.fft.fft(self._samples.T, scipy.fft.next_fast_len(self._length))
        sums = np.append(0, np.cumsum((np.abs(self._samples) ** 2).sum(axis=1), dtype=float))
        energies = sums[self._width :] - sums[: -self._width]
        self._energies = energies + 1e-6 * energies.max(initial=1e-30)
        self._profiles: dict[tuple[int, int], dict[int, np.ndarray]] = {}

    def find(self, presumed: Sequence[int], most_kinds: int) -> int | None:
        """The origin, if the SRS is there. A `presumed` one stands unless another fits better."""
        if self._length < self._width:
            return None
        for kind in itertools.islice(self._kinds(presumed), most_kinds):
            body = self._peak(kind)
            bodies = self._pattern.body(self._indices_like(kind)).tolist()
            best = max(self._judge(body - each, body) for each in bodies)
            if best.score:
                best, body = self._among_aliases(best, body, kind)
            for origin in presumed:
                index = self._pattern.index_after(body - origin - int(self._span / 2))
                is_near = self._pattern.body(index) + origin <= body + self._span * 3 / 4
                if is_near and self._judge(origin, body).score > _AS_GOOD * best.score:
                    return origin
            if best.score:
                return best.origin
        return None

    def _kinds(self, presumed: Sequence[int]) -> Iterator[int]:
        """The expected ones, and then common ones, until each handset must have come."""
        pattern, tried = self._pattern, list[int]()
        expected = [pattern.kind(pattern.index_after(self._width - each)) for each in presumed]
        common = np.argsort(-np.bincount(pattern.kind_of), kind="stable").tolist()
        bodies = pattern.body(np.arange(pattern.count))

        def of_handset(handset: int) -> Iterator[int]:
            own = (kind for kind in common if handset in pattern.handsets(pattern.kinds[kind]))
            chosen = list[int]()
            for kind in own:
                yield kind
                chosen.append(kind)
                times = bodies[np.isin(pattern.kind_of, chosen)]
                if (
                    np.diff(times, append=times[0] + pattern.samples).max()
                    < self._length - self._width
                ):
                    return

        interleaved = itertools.zip_longest(*map(of_handset, range(len(pattern.resources))))
        for kind in itertools.chain(expected, itertools.chain.from_iterable(interleaved)):
            if kind is not None and kind not in tried:
                tried.append(kind)
                yield kind

    def _peak(self, kind: int) -> int:
        """Where the body of the likeliest such symbol begins.

        A comb repeats within a symbol, and cyclic shifts make one user look like another. Only the
        symbol's two ends tell these apart, so the filter has the prefix too.
        """
        prefix, powers = self._carrier.prefix, np.zeros(len(self._energies), np.float32)
        for comb in self._pattern.kinds[kind]:
            for user in comb.users:
                body = self._wave.body(comb, user)
                matched = scipy.fft.fft(np.append(body[-prefix:], body), self._spectrum.shape[1])
                matches = scipy.fft.ifft(self._spectrum * matched.conj())[:, : len(powers)]
                powers += (matches.real**2 + matches.imag**2).sum(axis=0)
        powers /= self._energies
        reach = math.ceil(self._span / 4)
        middle = int(
            scipy.ndimage.uniform_filter1d(powers, 2 * reach + 1, mode="constant").argmax()
        )
        powers = (powers - _FLOOR * np.median(powers[::reach])).clip(0) ** 2
        for _ in range(2):  # to the mean delay of the strong paths
            near = np.arange(max(middle - 2 * reach, 0), min(middle + 2 * reach + 1, len(powers)))
            middle = (
                round(near @ powers[near] / powers[near].sum()) if powers[near].any() else middle
            )
        return middle + prefix - reach

    def _indices_like(self, kind: int) -> np.ndarray:
        """The peak may be of any symbol that has one of this kind's sequences in its place."""
        pattern = self._pattern
        own = {comb[:-1] for comb in pattern.kinds[kind]}
        alike = [i for i, combs in enumerate(pattern.kinds) if own & {c[:-1] for c in combs}]
        indices = np.flatnonzero(np.isin(pattern.kind_of, alike))
        return indices[np.argsort(pattern.kind_of[indices] != kind, kind="stable")][:_MOST_INDICES]

    def _among_aliases(self, best: Timing, body: int, kind: int) -> tuple[Timing, int]:
        """A frequency offset weakens a symbol's ends in the matched filter, but not the cyclic
        prefix's correlation.
        """
        users, steps = self._pattern.users, set[int]()
        for comb in self._pattern.kinds[kind]:
            shifts = [users[each].shift for each in comb.users]
            for one, other, wrap in itertools.product(shifts, shifts, (-1, 0, 1)):
                steps.add(round((one - other + wrap) * self._carrier.size / comb.step))
        bodies = self._pattern.body(np.array(self._indices_near(best.origin, body))) + best.origin
        at = (bodies[:, None] - np.arange(self._carrier.prefix)).ravel()

        def products(step: int) -> np.ndarray:
            inside = at[(at + step >= 0) & (at + step + self._carrier.size < self._length)] + step
            return self._samples[inside] * self._samples[inside + self._carrier.size].conj()

        correlations = {step: abs(products(step).sum()) for step in steps}
        step = max(steps, key=correlations.__getitem__)
        if correlations[step] - correlations[0] > _PREFIX_SIGMAS * np.linalg.norm(products(step)):
            moved = self._judge(best.origin + step, body + step)
            return (moved, body + step) if moved.score > best.score / 2 else (best, body)
        return best, body

    def _indices_near(self, origin: int, near: int) -> range:
        """Of the symbols round a sample whose windows are in the block."""
        after, early = self._pattern.index_after, self._wave.early
        first, end = (
            after(early - origin),
            after(self._length - self._carrier.size + early - origin + 1),
        )
        first = max(first, min(after(near - origin) - _MOST_SYMBOLS // 2, end - _MOST_SYMBOLS))
        return range(first, min(end, first + _MOST_SYMBOLS))

    def _judge(self, origin: int, near: int) -> Timing:
        """By how much the users' delay profiles stand out, in the symbols near a sample; or 0."""
        pattern, early = self._pattern, self._wave.early
        by_user: dict[int, list[np.ndarray]] = {}
        for index in self._indices_near(origin, near):
            key = int(pattern.body(index)) + origin - early, int(pattern.kind(index))
            if key not in self._profiles:
                self._profiles[key] = self._find_profiles(*key)
            for user, profile in self._profiles[key].items():
                by_user.setdefault(user, []).append(profile)
        score, is_there = 0.0, False
        for user, profiles in by_user.items():
            peak, count = float(np.sum(profiles, axis=0).max()), len(profiles)
            resource = pattern.resources[pattern.users[user].handset]
            # A short sequence cannot stand out by more than its length.
            most = 0.7 * count * resource.length / resource.ports
            is_there |= peak > min(scipy.special.gammainccinv(count, _FALSE_ALARM), most)
            score += max(peak - count, 0)
        return Timing(score * is_there, origin)

    def _find_profiles(self, start: int, kind: int) -> dict[int, np.ndarray]:
        """Each user's power over its delays, against the mean over all that its comb has."""
        count, profiles = self._carrier.size, {}
        window = self._samples[start : start + count]
        spectrum = scipy.fft.fftshift(scipy.fft.fft(window, axis=0), axes=0)
        taps = self._wave.early + np.arange(-int(self._span / 4), int(self._span * 3 / 4))
        for comb in self._pattern.kinds[kind]:
            values = spectrum[comb.bins] * comb.sequence.conj()[:, None]
            size = 2 * count // comb.step
            powers = (np.abs(scipy.fft.ifft(values, size, axis=0)) ** 2).sum(axis=1)
            powers /= max(powers.mean(), 1e-30)
            for user in comb.users:
                profiles[user] = powers[
                    (2 * taps - round(self._pattern.users[user].shift * size)) % size
                ]
        return profiles
