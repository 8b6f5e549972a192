"""A radio in software: the users' samples in, each RF chain's samples out."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..beamforming.hybrid import Beams
from ..config import SPEED_OF_LIGHT, SystemConfig
from ..iq import make_waveform
from ..iq.nr.waveform import NrWaveform
from .air import Air
from .converters import converted
from .emulator import EmulatedFrame, Emulator
from .radio_faults import RadioFaults
from .scene import ChannelModel, complex_normal
from .switch import Cells, Switch


class Piece(NamedTuple):
    first: int  # the index of its first sample, counting those that were lost
    samples: np.ndarray  # (any, N_RF)
    combiner: int = 0  # the checksum of the pilots' combiner, as a `SlotId` has it


def link_model(config: SystemConfig) -> ChannelModel:
    """The paper's model with echoes that fit a third of the prefix, and slow enough to steer to."""
    spread_m = make_waveform(config).prefix / 3 * SPEED_OF_LIGHT / config.bandwidth_hz
    return ChannelModel(distance_m=(10, 10 + min(spread_m, 20)), motion_m=1e-4, turnover=0)


class Radio:
    """With shared timing, the frame starts with the first sample.

    Args:
        emulator: gives the hardware, and a frame's channels at the start of its pilots.
        rounds: gives all users' frames, if not the emulator; or None, for the radio to wait.

    Attributes:
        is_waiting: for a round.
    """

    def __init__(
        self,
        emulator: Emulator,
        faults: RadioFaults | None = None,
        seed: int = 0,
        rounds: Callable[[], list[EmulatedFrame] | None] | None = None,
    ) -> None:
        self.waveform = wave = make_waveform(config := emulator.config)
        if emulator.users != config.num_users:
            raise ValueError(
                f"there are {emulator.users} users, but num_users is {config.num_users}"
            )
        self._faults = faults = faults or RadioFaults()
        if len(faults.crystal_ppm) not in (0, 1, config.num_users):
            raise ValueError(
                f"crystal_ppm has {len(faults.crystal_ppm)} values, but must have one, or one for "
                f"each of {config.num_users} users"
            )
        self._array, self._rounds = emulator.array, rounds or emulator.next_round
        self._emulator, self._checksum = emulator, 0
        self._air, self._rng = Air(wave, self._array), np.random.default_rng([seed, 4])
        self.switch = Switch(wave, faults)
        self.is_waiting = False
        self._beams: Beams | None = None
        sources, is_free = (
            emulator.users + bool(self._array.interferer),
            config.timing == "free",
        )
        crystals = np.zeros(sources)
        crystals[: emulator.users] = 1e-6 * np.array(faults.crystal_ppm or 0.0)
        if isinstance(wave, NrWaveform):  # a handset has its first port's
            crystals[: emulator.users] = crystals[
                [k - u.port for k, u in enumerate(wave.pattern.users)]
            ]
        own = crystals[:, None] * config.carrier_hz / config.bandwidth_hz
        self._cycles = own + faults.frequency_offset / config.num_subcarriers
        # A source's own time, at the receiver's index i, is i times its pace less its delay.
        self._paces = (1 + crystals[:, None] * is_free) / (1 + 1e-6 * faults.clock_ppm)
        self._delays = (
            self._rng.uniform(0, config.num_subcarriers, (sources, 1)) if is_free else 0.0
        )
        if config.srs:
            self._delays = float(self.switch.origin) * self._paces
        self._window = self.switch.length + self.switch.length // 2500 + config.num_subcarriers
        self._sent, self._sent_from = np.zeros((1, sources), np.complex64), -1
        self._now, self._lost, self._has_round = 0, (0, faults.start), False
        self._phase, self._phases = 0.0, np.zeros((sources, 1))
        self._power = self._noise = math.nan
        self._jitter = self._slot_cycles = np.zeros(0)  # of each setting, in samples and cycles

    def take_beams(self, beams: Beams) -> None:
        """For the data, from the next frame on."""
        self._beams = beams

    def hear(self, sent: np.ndarray) -> Iterator[Piece]:
        """Take the next samples, (any, K)."""
        level_db, count = (
            self._array.impairments.interferer_db,
            self.waveform.config.num_subcarriers,
        )
        if level_db is not None:
            other = complex_normal(self._rng, len(sent), 1) * 10 ** (level_db / 20)
            sent = np.hstack([sent, other])
        self._sent = np.vstack([self._sent, sent.astype(np.complex64, copy=False)])
        while self._has_round or not self.switch.begins_a_round or self._begin_round():
            if self.switch.begins_a_later_frame and not self.switch.begins_a_round:
                self._begin_frame()
            cells = self.switch.upcoming()
            times = cells.edges[:-1] * self._paces - self._delays - self._jitter[cells.settings]
            whole = np.floor(times + 1e-6).astype(int)
            firsts = whole - (count - 1 - self._air.lead) - self._sent_from
            ready = int(
                np.append(firsts.max(axis=0) + self._window > len(self._sent), True).argmax()
            )
            if not ready:
                return
            at = (firsts[:, :ready, None] + np.arange(self._window)).clip(0)
            windows = self._sent[at, np.arange(len(at))[:, None, None]]
            piece = self._render(windows, (times - whole)[:, :ready], cells.part(0, ready))
            self.switch.advance(ready)
            spare = self._window + 2 * math.ceil(self._faults.slot_jitter)
            gone = max(int(firsts[:, ready - 1].min()) - spare, 0)
            self._sent, self._sent_from = self._sent[gone:], self._sent_from + gone
            self._has_round = False
            if self.waveform.config.swap_iq:
                piece = piece._replace(samples=np.complex64(1j) * piece.samples.conj())
            yield from self._without_losses(piece)

    def _begin_frame(self) -> None:
        """The sync comes through slot 0 of its own frame's combiner."""
        self._emulator.begin_frame()
        if self._emulator.checksum != self._checksum:
            self._set_air()

    def _set_air(self) -> None:
        self._air.set(self._frames, self._beams, self._power)
        self._checksum = self._emulator.checksum

    def _begin_round(self) -> bool:
        wave, frames, rng = self.waveform, self._rounds(), self._rng
        self.is_waiting = frames is None
        if frames is None:
            return False
        self._noise = float(np.mean([each.noise_variance for each in frames]))
        self._power = float(np.mean([each.power for each in frames]))
        self._frames = frames
        self._set_air()
        self._bursts = rng.permutation(wave.config.num_slots)[: self._array.impairments.bursts]
        if rng.random() < self._faults.overflow and self._now >= self._lost[1]:
            start, count = rng.integers(1, wave.num_samples, 2).tolist()
            self._lost = self._now + start, self._now + start + count
        self._jitter, self._slot_cycles = np.zeros((2, wave.config.num_slots + 1))
        if self._faults.slot_jitter:  # slot 0 keeps its own, as the sync comes through it
            draws = rng.uniform(-1, 1, (2, wave.config.num_slots - 1))
            self._jitter[1:-1], self._slot_cycles[1:-1] = (
                draws[0] * self._faults.slot_jitter,
                draws[1],
            )
        self._has_round = True
        return True

    def _render(self, windows: np.ndarray, early: np.ndarray, cells: Cells) -> Piece:
        by_source = self._air.filter(windows, cells.settings, cells.slots, early)
        times = cells.edges[:-1, None] + np.arange(by_source.shape[2])
        is_kept = (times < cells.edges[1:, None]) & (times >= self._now)
        cycles = self._cycles[..., None] * times + self._phase_noise(is_kept)
        cycles += self._walk(len(times)) + self._slot_cycles[cells.settings, None]
        phasors = np.exp(2j * np.pi * (cycles % 1).astype(np.float32))
        heard = np.einsum("scnr,scn->cnr", by_source, phasors)
        is_settling = cells.held[:, None] + np.arange(times.shape[1]) < self._faults.settling
        heard[is_settling] *= np.exp(2j * np.pi * self._rng.random(heard[is_settling].shape))
        heard = self._through_receiver(heard, cells, times)
        first, self._now = max(int(cells.edges[0]), self._now), max(int(cells.edges[-1]), self._now)
        return Piece(first, heard[is_kept].astype(np.complex64, copy=False), self._checksum)

    def _phase_noise(self, is_kept: np.ndarray) -> np.ndarray | float:
        """(sources, cells, samples), in cycles."""
        if not self._faults.linewidth_hz:
            return 0.0
        size = math.sqrt(
            self._faults.linewidth_hz / self.waveform.config.bandwidth_hz / (2 * np.pi)
        )
        steps = self._rng.normal(0, size, (len(self._phases), is_kept.size)) * is_kept.ravel()
        cycles = self._phases + steps.cumsum(axis=1)
        self._phases = cycles[:, -1:] % 1
        return cycles.reshape(-1, *is_kept.shape)

    def _walk(self, count: int) -> np.ndarray:
        """(count, 1): the receiver's phase in each cell, in cycles."""
        faults, cells = self._array.impairments, self.switch.cells_a_slot
        steps = self._rng.normal(
            faults.phase_step_deg / cells, faults.phase_walk_deg / cells**0.5, count
        )
        cycles = self._phase + np.cumsum(steps) / 360
        self._phase = cycles[-1] % 1
        return cycles[:, None]

    def _through_receiver(self, heard: np.ndarray, cells: Cells, times: np.ndarray) -> np.ndarray:
        """Noise and the `Impairments`. A tone's level is against one subcarrier of the signal."""
        array, config, rng = self._array, self.waveform.config, self._rng
        settings = cells.settings
        faults, colours, count = array.impairments, self._air.colours, config.num_subcarriers
        sizes = np.linalg.norm(colours[:-1], axis=1).mean(axis=0) * math.sqrt(self._power)
        heard += complex_normal(rng, *heard.shape) @ colours[settings] * math.sqrt(self._noise)
        hit = np.isin(settings, self._bursts) & cells.is_pilot
        heard[hit] += complex_normal(rng, *heard[hit].shape) * sizes * 10 ** (faults.burst_db / 20)
        if faults.noisy_chain_db is not None:
            chain = np.flatnonzero(sizes)[-1]
            heard[..., chain] += (
                complex_normal(rng, *times.shape)
                * sizes[chain]
                * 10 ** (faults.noisy_chain_db / 20)
            )
        tones = [
            (np.argsort(self.waveform.rows)[row] - count // 2, faults.spur_db)
            for row in array.spurs
        ]
        for index, level_db in tones + [(0, faults.carrier_leak_db)] * (
            faults.carrier_leak_db is not None
        ):
            tone = np.exp(2j * np.pi * (times * index % count) / count)[..., None]
            heard += tone * array.leak * sizes * 10 ** ((level_db or 0) / 20) / math.sqrt(count)
        if faults.iq_image_db is not None:
            heard += heard.conj() * np.float32(10 ** (faults.iq_image_db / 20))
        if faults.adc_bits:  # the gain is set apart for the data, which is far stronger
            for part in (settings < config.num_slots, settings == config.num_slots):
                heard[part] = converted(heard[part], faults.adc_bits) if part.any() else 0
        return heard

    def _without_losses(self, piece: Piece) -> Iterator[Piece]:
        start, end = (min(max(each - piece.first, 0), len(piece.samples)) for each in self._lost)
        parts = (
            Piece(piece.first, piece.samples[:start], piece.combiner),
            Piece(piece.first + end, piece.samples[end:], piece.combiner),
        )
        return (each for each in parts if len(each.samples))
