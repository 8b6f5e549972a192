"""Each free user's frequency offset, clock and delays, and from them its slots."""

import statistics
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...kernels.io.periods import arrange_slots, column_powers
from ...methods.delays import strongest_delays
from ...model.combiner import pilot_symbols
from ..offsets import Drift, Offsets, searched_subcarriers
from .detection import delay_basis, delay_powers, detect
from .separation import Basis, MatchedFilter, Separator, Windows
from .waveform import FreeWaveform

_MEMORY = 0.75  # of the offsets, at each update
_DRIFT_TAPS = 1.0  # that a user's delays may move from where their basis was made
_LOAD = 0.75  # of the subcarriers: the most delays of all users together
_LEAD = 1 / 16  # of the delays' span: where a user's first path is put
_ACQUIRED_SAMPLES = 2**18  # over which an unknown clock moves the delays by only a few taps
_ALIKE, _RATES = 0.7, 5  # frames that correlate so well give the clock; the median of so many


class Slots(NamedTuple):
    values: np.ndarray  # (K, windows, M, N_RF)
    inside: np.ndarray  # (K, windows, N_RF): the power at the user's delays, noise included
    outside: np.ndarray  # (K, windows): the power at the others, as it would be over all delays


class User:
    """Its period arrives `delay` samples late at the index `time`, modulo M."""

    def __init__(self, count: int) -> None:
        self.offsets, self._rates = Offsets(count, _MEMORY), deque[float](maxlen=_RATES)
        self._rate: float | None = None
        self.delay, self.time, self._count = 0.0, 0, count
        self.forget()

    def forget(self) -> None:
        self.occupied, self.basis = (
            np.zeros(0, bool),
            Basis(np.zeros((self._count, 0)), np.zeros(0)),
        )

    @property
    def is_heard(self) -> bool:
        return bool(self.occupied.any())

    @property
    def stretch(self) -> float:
        """From frame to frame if frames are alike, which is far more precise."""
        return self.offsets.stretch if self._rate is None else self._rate

    def set_delays(self, shift: int, powers: np.ndarray, basis: Basis) -> None:
        """Its power delay profile, once its delay has grown by `shift`."""
        self.delay += shift
        self.occupied = powers > 0
        self.basis = basis

    def add_rate(self, rate: float) -> None:
        self._rates.append(rate)
        self._rate = statistics.median(self._rates)

    def delays(self, times: np.ndarray) -> np.ndarray:
        return self.delay + self.stretch * (times - self.time)

    def move_to(self, time: int) -> None:
        self.delay, self.time = self.delay + self.stretch * (time - self.time), time


class Users:
    def __init__(self, waveform: FreeWaveform) -> None:
        self._waveform, config = waveform, waveform.config
        self._matched, count = MatchedFilter(waveform), config.num_subcarriers
        self.each = [User(count) for _ in range(config.num_users)]
        self._period = count // config.pilot_comb
        self._most = int(waveform.has_pilot.sum() * min(_LOAD / config.num_users, 0.5))
        self._first = config.min_delay_s * config.bandwidth_hz + _LEAD * self._period
        self._pilots = pilot_symbols(config)[:, waveform.rows].astype(np.complex64, order="C")
        self._pilot_power = float(np.abs(self._pilots).max()) ** 2
        self._separator: Separator | None = None
        self._used = int(waveform.has_pilot.sum())
        self.pilot_energy = self._pilot_power * self._used  # of a slot
        self._made_at = np.zeros((config.num_users, 1))

    @property
    def any_heard(self) -> bool:
        return any(user.is_heard for user in self.each)

    def acquire(self, windows: Windows, anywhere: bool = False) -> None:
        """Look for those that are not heard, the strongest first. `anywhere` lifts the limit."""
        config, matched = self._waveform.config, self._matched
        matched.offsets[:] = windows.samples.mean(axis=(0, 1))
        some = self._strongest_run(windows)
        reaches = (searched_subcarriers(config), config.num_subcarriers / 2)[: 1 + anywhere]
        for reach in reaches:
            while missing := [k for k, user in enumerate(self.each) if not user.is_heard]:
                left = some._replace(samples=self._residual(some))
                found = {k: each for k in missing if (each := detect(matched, k, left, reach))}
                if not found:
                    break
                index = max(found, key=found.__getitem__)
                user = self.each[index]
                user.offsets.retune(found[index].cycles)
                user.move_to(int(some.centres.mean()))
                self._separator = None
                self._find_delays(some, [index])
                self.update(some, is_first=True)
        if self.any_heard:
            self.update(windows, is_first=True)

    def update(self, windows: Windows, is_first: bool = False) -> None:
        """Measure the offsets and the delays anew."""
        self._matched.offsets[:] = windows.samples.mean(axis=(0, 1))
        heard = [k for k, user in enumerate(self.each) if user.is_heard]
        for _ in range(1 + is_first):
            for user, drift in zip(self.each, self._drifts(windows), strict=True):
                user.move_to(int(windows.centres.mean()))
                if is_first:
                    user.offsets.retune(user.offsets.cycles)
                user.offsets.learn(drift)
            self._separator = None
            self._find_delays(windows, heard)

    def compare(self, before: Windows, after: Windows) -> None:
        """Take each user's clock from how far its channel has moved between two frames."""
        rows, fractions = self._waveform.rows, np.fft.fftshift(self._matched.fractions)
        elapsed, has_pilot = int(after.starts[0] - before.starts[0]), self._waveform.has_pilot
        away = (fractions - fractions[has_pilot].mean()) * has_pilot
        frames = self.slots(before).values, self.slots(after).values
        for user, old, new in zip(self.each, *frames, strict=True):
            matches = np.einsum("pmc,pmc->pm", old.conj(), new)[:, rows]
            taps = (strongest_delays(matches[None])[0, 0] + self._period / 2) % self._period
            taps -= self._period / 2
            matches *= np.exp(2j * np.pi * fractions * taps).astype(np.complex64)
            sums = matches.sum(axis=1, dtype=complex)
            noise = np.sqrt(np.vdot(old, old).real) * np.sqrt(np.vdot(new, new).real)
            if user.is_heard and np.abs(sums).sum() > _ALIKE * noise * self._signal_share(
                new, user
            ):
                slope = (matches @ away @ sums.conj()).imag / np.vdot(sums, sums).real
                taps -= slope / (2 * np.pi * np.var(fractions[has_pilot]))
                user.move_to(int(after.centres.mean()))
                user.add_rate(user.stretch + float(taps) / elapsed)

    def slots(self, windows: Windows, first_slot: int = 0) -> Slots:
        """As if each user had sent the pilots of the slots from `first_slot` on."""
        count, _, chains = windows.samples.shape
        size = len(self.each), count
        values = np.empty((*size, self._matched.count, chains), np.complex64)
        inside, whole, times = np.zeros((*size, chains)), np.empty(size), windows.centres
        delays, since = self._delays(times), 2 * np.pi * (times - times[count // 2])
        for run, separator in self._runs(windows, delays):
            spectra, coefficients = separator.apply(windows.part(run))
            for k, own in enumerate(values[:, run]):
                timing = (
                    since[run] * separator.cycles[k],
                    delays[k, run],
                    self._factors[k][first_slot:][run],
                )
                outputs = own, own.reshape(len(own), -1), whole[k, run]
                arrange_slots(spectra[k], *timing, self._waveform.rows, *outputs)
                column_powers(coefficients[separator.parts[k]], inside[k, run].reshape(-1))
        outside = (whole / self._pilot_power - inside.sum(axis=2)) / self._spare
        return Slots(values, inside / self._used, outside)

    def _delays(self, times: np.ndarray) -> np.ndarray:
        return np.array([user.delays(times) for user in self.each])

    def _signal_share(self, slots: np.ndarray, user: User) -> float:
        """Of a frame's power, that at the user's delays."""
        taps = np.abs(np.fft.ifft(self._channels(slots), axis=1)[:, : self._period]) ** 2
        profile = taps.sum(axis=(0, 2))
        return float(profile[user.occupied].sum() / max(profile.sum(), 1e-300))

    def _channels(self, slots: np.ndarray) -> np.ndarray:
        """Ascending, and without the pilots."""
        return slots[:, self._waveform.rows] * self._pilots[: len(slots), :, None].conj()

    def _find_delays(self, windows: Windows, which: list[int]) -> None:
        slots, period = self.slots(windows).values, self._period
        for user, own in ((self.each[k], slots[k]) for k in which):
            powers = delay_powers(self._channels(own), self._waveform.has_pilot, period, self._most)
            taps = np.flatnonzero(powers)
            first = taps[np.diff(taps, prepend=taps[-1] - period).argmax()]
            shift = round((first - self._first + period / 2) % period - period / 2)
            # Delays move only when they must, so that paths can be tracked.
            if abs(shift) <= _LEAD * period / 2 and user.is_heard:
                shift = 0
            powers = np.roll(powers, -shift)
            user.set_delays(shift, powers, delay_basis(self._matched, powers))
            self._separator = None

    def _strongest_run(self, windows: Windows) -> Windows:
        count = max(min(_ACQUIRED_SAMPLES // self._waveform.dwell, len(windows.starts)), 1)
        powers = np.sum(np.abs(windows.samples) ** 2, axis=(1, 2), dtype=float)
        first = int(np.convolve(powers, np.ones(count), "valid").argmax())
        return windows.part(slice(first, first + count))

    def _is_detuned(self, separator: Separator) -> bool:
        pairs = zip(self.each, separator.cycles, strict=True)
        return any(not user.is_heard and user.offsets.cycles != cycles for user, cycles in pairs)

    def _runs(self, windows: Windows, delays: np.ndarray) -> Iterator[tuple[slice, Separator]]:
        """Windows over which the clocks move no user out of its basis, and their separator."""
        first = 0
        while first < delays.shape[1]:
            has_moved = (np.abs(delays[:, first:] - self._made_at) > _DRIFT_TAPS).any(axis=0)
            if self._separator is None or has_moved[0] or self._is_detuned(self._separator):
                self._make_separator(windows.part(slice(first, None)), delays[:, first])
                continue
            count = int(has_moved.argmax()) or len(has_moved)
            yield slice(first, first + count), self._separator
            first += count

    def _make_separator(self, windows: Windows, delays: np.ndarray) -> None:
        ahead = 0.9 * _DRIFT_TAPS * np.sign([user.stretch for user in self.each])
        self._made_at = (delays + ahead)[:, None]
        phasors = np.exp(-2j * np.pi * self._made_at * self._matched.fractions)[..., None]
        bases = [
            u.basis._replace(columns=u.basis.columns * t)
            for u, t in zip(self.each, phasors, strict=True)
        ]
        cycles, shape = (
            [user.offsets.cycles for user in self.each],
            (int(windows.starts[0]), windows.samples.shape[1]),
        )
        self._separator = Separator(self._matched, cycles, bases, *shape)
        self._factors = self._pilots * np.fft.fftshift(self._separator.factors, axes=1)[:, None]
        self._spare = self._used - np.array([[len(each.variances)] for each in bases])

    def _models(self, windows: Windows, weights: np.ndarray | None = None) -> np.ndarray:
        """(K, *windows' shape): each user's samples, from within its basis; `weights` are (M,)."""
        models = np.zeros((len(self.each), *windows.samples.shape), np.complex64)
        for run, separator in self._runs(windows, self._delays(windows.centres)):
            coefficients = separator.apply(windows.part(run)).coefficients
            for k in (k for k, user in enumerate(self.each) if user.is_heard):
                basis = (
                    separator.bases[k] if weights is None else separator.bases[k] * weights[:, None]
                )
                spectra, shape = (
                    basis @ coefficients[separator.parts[k]],
                    (windows.starts[run], models.shape[2]),
                )
                models[k, run] = self._matched.samples(k, separator.cycles[k], spectra, *shape)
        return models

    def _residual(self, windows: Windows) -> np.ndarray:
        return windows.samples - self._matched.offsets - self._models(windows).sum(axis=0)

    def _drifts(self, windows: Windows) -> list[Drift]:
        """From each period's match to what the other users leave."""
        matched, (count, length, _) = self._matched, windows.samples.shape
        away = (matched.fractions - matched.fractions[matched.has_pilot].mean()).astype(np.float32)
        models, periods = self._models(windows), length // matched.count
        left = windows.samples - matched.offsets - models.sum(axis=0)
        shape, heard = (len(models), count, periods, -1), left + models
        sums = [
            np.einsum(
                "kpri,kpri->kr", each.conj().reshape(shape), heard.reshape(shape), dtype=complex
            )
            for each in (models, self._models(windows, away))
        ]
        times, noise = np.arange(periods) - (periods - 1) / 2, np.mean(np.abs(left) ** 2) + 1e-30
        spread, drifts = np.var(matched.fractions[matched.has_pilot]), list[Drift]()
        for user, level, tilt in zip(self.each, *sums, strict=True):
            step = np.unwrap(np.angle(level)) @ times / (times @ times)
            slopes = (tilt * level.conj()).imag / (np.abs(level) ** 2).clip(1e-300) / spread
            slope = (
                slopes @ times / (times @ times) + 2 * np.pi * matched.count * user.offsets.stretch
            )
            weight = 2 * np.abs(level).mean() * (times @ times) / noise
            used = self._separator.cycles[len(drifts)] if self._separator else 0.0
            step -= 2 * np.pi * matched.count * (user.offsets.cycles - used)
            drifts.append(Drift(float(step), float(weight), float(slope), float(weight * spread)))
        return drifts
