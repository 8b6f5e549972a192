"""Sources of slots: the emulator, and the player of recordings."""

import itertools
import secrets
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from nfbpd_core import (
    ChannelModel,
    Emulator,
    Estimate,
    Impairments,
    LinkFaults,
    Recording,
    SystemConfig,
    Trace,
)
from nfbpd_core.config import check_config
from nfbpd_core.frames import FrameId, SlotId
from nfbpd_core.model.combiner_set import Combiner, announce
from nfbpd_core.sim.emulator import LAG_FRAMES
from nfbpd_core.stream.sockets import WAIT_S
from nfbpd_core.util import checks, limits

from .aim_follower import AimFollower
from .block import DONE, PRODUCED, Arrays, Block, optional, vector
from .system import as_combiner
from .tags import Item, tag_slots, write_item


class _Burst(NamedTuple):
    id: FrameId
    slots: np.ndarray
    values: np.ndarray
    truth: Estimate | None
    begins_frame: bool = True  # or else it follows the last burst at once
    combiner: int = 0  # as a `SlotId` has it

    def later(self, part: Any) -> "_Burst":
        return _Burst(self.id, self.slots[part], self.values[part], None, False, self.combiner)


class _SlotSource(Block):
    """Sends each frame's slots as one burst, `bursts_hz` times a second or as fast as it can."""

    def __init__(self, name: str, config: SystemConfig, out_sig: Any, bursts_hz: float) -> None:
        super().__init__(name, None, out_sig)
        self.set_blkd_input_timer_value(1)  # or the scheduler sleeps 250 ms after an idle call
        self.set_min_output_buffer(0, 4 * config.num_slots)
        self._period_s = 1 / bursts_hz if bursts_hz else 0.0
        self._bursts = self._generate()
        self._burst: _Burst | None = None
        self._sent = 0
        self._due: float | None = None
        self._finishing = False

    def finish(self) -> None:
        """End after the present frame, so that the flowgraph runs dry and stops."""
        self._finishing = True

    def _close(self) -> None:
        self._finishing = False

    def _generate(self) -> Iterator[_Burst]:
        raise NotImplementedError

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        self._burst = burst = self._burst or next(self._bursts, None)
        if burst is None or (self._finishing and not self._sent and burst.begins_frame):
            return DONE
        if not self._sent and burst.begins_frame:
            if not self._wait_for_turn():
                return 0
            if len(outputs) > 1 and burst.truth:
                write_item(self, 1, outputs[1], 0, Item(burst.id, burst.truth))
                self.produce(1, 1)
        part = slice(self._sent, self._sent + len(outputs[0]))
        user, frame, stream, _ = burst.id
        now = time.time_ns()
        slots = burst.slots[part].tolist()
        names = [SlotId(user, frame, slot, stream, now, burst.combiner) for slot in slots]
        outputs[0][: len(names)] = burst.values[part].reshape(len(names), outputs[0][0].size)
        tag_slots(self, names)
        self.produce(0, len(names))
        self._sent += len(names)
        if self._sent == len(burst.slots):
            self._burst, self._sent = None, 0
        return PRODUCED

    def _wait_for_turn(self) -> bool:
        now = time.monotonic()
        # After a stall, go on at the set rate rather than catch up in a rush.
        if self._due is None or now > self._due + 0.1:
            self._due = now
        if self._due > now:
            time.sleep(min(self._due - now, WAIT_S))
            if self._due > now + WAIT_S:
                return False
        self._due += self._period_s
        return True


class channel_emulator(_SlotSource):
    """A front end. Output 0 is slots; optional output 1 is the true channel of each frame.

    Args:
        config, combiner, snr_db, model, users, impairments, seed: as for `nfbpd_core.Emulator`.
        trace: a file, an array or a `Trace` to play instead of the model; "" is none.
        axes: the trace's axis order; "" infers it.
        rate_hz: frames a second for each user; 0 runs free.
        frames: for each user, after which the block is done; 0 is endless.
        faults: what the network does to the slots.
        aim: the address of a ZMQ Combiner Sink, whose combiners it then uses; "" is none.
        aim_lag: the frames that pass between a combiner's arrival and its use.
        curve_key, curve_peers: for that address, as for `zmq_slot_source`.
    """

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        *,
        snr_db: float = 5.0,
        model: ChannelModel | None = None,
        trace: Any = None,
        axes: str = "",
        users: int | None = None,
        rate_hz: float = 0.0,
        frames: int = 0,
        impairments: Impairments | None = None,
        faults: LinkFaults | None = None,
        seed: int = 0,
        aim: str = "",
        aim_lag: int = LAG_FRAMES,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        if isinstance(trace, str) and not trace:
            trace = None
        emulator = Emulator(
            config,
            as_combiner(check_config(config), combiner),
            snr_db=snr_db,
            model=model,
            trace=Trace(trace, config, axes=axes) if axes and trace is not None else trace,
            users=users,
            impairments=impairments,
            seed=seed,
        )
        ports = optional(1, vector(config.slot_shape), vector(config.channel_shape))
        bursts_hz = checks.number("rate_hz", rate_hz, 0) * emulator.users
        super().__init__("Channel Emulator", config, ports, bursts_hz)
        self.set_min_output_buffer(1, 16)  # a call writes no more slots than this output has room
        self._emulator, self._faults = emulator, faults or LinkFaults()
        self._limit = checks.whole("frames", frames, 0) * emulator.users or None
        self._rng = np.random.default_rng([seed, 2])
        self._listed = max(limits.LISTED_PATHS, (model or ChannelModel()).num_paths)
        self.users = emulator.users
        self._follower = AimFollower(emulator, aim, aim_lag, curve_key, curve_peers)

    @property
    def combiners_taken(self) -> int:
        return self._follower.taken

    def set_snr_db(self, snr_db: float) -> None:
        self._emulator.snr_db = snr_db

    def _open(self) -> None:
        self._burst = self._burst or next(self._bursts, None)  # compiles before the clock starts

    def _close(self) -> None:
        super()._close()
        self._follower.close()

    def _generate(self) -> Iterator[_Burst]:
        stream = secrets.randbits(32)
        held_up: dict[int, _Burst] = {}
        for each in itertools.islice(self._emulator, self._limit):
            listed = each.paths[: self._listed]
            truth = Estimate(each.channel, listed, each.noise_variance, self._emulator.snr_db)
            slots, values = self._faults.apply(each.observations, self._rng)
            name, late = FrameId(each.user, each.frame, stream), held_up.pop(each.user, None)
            whole = _Burst(name, slots, values, truth, True, self._emulator.checksum)
            if (behind := self._faults.stragglers(len(slots), self._rng)).any():
                held_up[each.user] = whole.later(behind)
                whole = whole._replace(slots=slots[~behind], values=values[~behind])
            count = len(whole.slots)
            cut = self._rng.integers(min(count, 1), count + 1) if late else count
            yield whole._replace(slots=whole.slots[:cut], values=whole.values[:cut])
            if late:
                yield from (late, whole.later(slice(cut, None)))
            self._follower.poll()
        yield from held_up.values()


class slot_player(_SlotSource):
    """Plays a SigMF recording of slots once, with their users, frames, streams, combiners and
    losses.

    Args:
        path: the recording. Its system is in `config` and `combiner`.
        rate_hz: frames a second for each user; 0 runs free.
        config: if given, the recording's slots must have its shape.
    """

    def __init__(
        self, path: str, *, rate_hz: float = 0.0, config: SystemConfig | None = None
    ) -> None:
        recording = Recording(path)
        recording.require("slots")
        if config and config.frame_shape != recording.config.frame_shape:
            raise ValueError(
                f"{path} has frames of {checks.dimensions(recording.config.frame_shape)}, but the "
                f"config expects {checks.dimensions(config.frame_shape)}"
            )
        users = len({name.user for name in recording.ids})
        bursts_hz = checks.number("rate_hz", rate_hz, 0) * users
        ports = [vector(recording.config.slot_shape)]
        super().__init__("Slot Player", recording.config, ports, bursts_hz)
        self._recording = recording
        self.config, self.combiner = recording.config, recording.combiner

    def _generate(self) -> Iterator[_Burst]:
        # New stream numbers, so that a receiver takes a second playing for a restart.
        salt = secrets.randbits(32)
        first = Combiner.of(self.combiner).checksum * self._recording.has_several_combiners
        for frame in self._recording.frames():
            checksum = first
            if frame.combiner is not None:
                announce(own := Combiner.of(frame.combiner, is_foreign=True))
                checksum = own.checksum
            name = frame.id._replace(stream=frame.id.stream ^ salt)
            slots = np.flatnonzero(frame.present)
            yield _Burst(name, slots, frame.observations[slots], None, True, checksum)
