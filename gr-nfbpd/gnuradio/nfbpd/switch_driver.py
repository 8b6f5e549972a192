"""The Switch Driver block."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import pmt

from nfbpd_core import SystemConfig
from nfbpd_core.iq.commands import SwitchSchedule
from nfbpd_core.iq.front_end import checked_rate
from nfbpd_core.iq.synchroniser import SwitchTiming
from nfbpd_core.model.combiner import table_indices
from nfbpd_core.model.combiner_set import Combiner, CombinerSet, announced
from nfbpd_core.stream.notices import Notices
from nfbpd_core.stream.outlets import SwitchOutlet
from nfbpd_core.util import checks

from .block import Arrays, Block
from .link import make_link
from .samples import RX_RATE, RX_TIME, TIMING, read_rate, read_time, streams
from .system import as_combiner
from .tags import COMBINER, numbers, read_number

COMMAND, APPLIED = pmt.intern("command"), pmt.intern("applied")


class switch_driver(Block):
    """Any RF chain's samples in, for their time. Out come the schedule's timed commands.

    The port `command` gives a GPIO write for each setting, for a USRP block's port of that name.
    The port `timing` takes the IQ Receiver's, and makes the schedule follow the users' frame.

    Where the pins get the beam, they follow the cycle, or else the Channel Estimator's port
    `combiner`. The port `applied` then tells the IQ Receiver when each combiner begins.

    Args:
        config, combiner: the system.
        address: publish each frame's switching times here; "" is nowhere.
        first_sample, lead_s, queue_depth, delay_samples: the index at which some frame begins; by
            how much the radio is ahead of its samples here; how many commands may wait in it, or 0
            for none; and how long the array takes to obey one.
        bank, mask: the GPIO pins. They are given the slot, or with a `beam_table` and one RF chain
            the beam, from the mask's lowest bit up.
        curve_key, curve_peers: as for `zmq_slot_sink`.
    """

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        *,
        address: str = "",
        first_sample: int | None = None,
        lead_s: float = 0.004,
        queue_depth: int = 2,
        delay_samples: int = 0,
        bank: str = "FP0",
        mask: int = 0xFF,
        curve_key: str = "",
        curve_peers: Sequence[str] = (),
    ) -> None:
        combiner = as_combiner(config, combiner)
        pacing = first_sample, lead_s, queue_depth, delay_samples
        self._schedule = schedule = SwitchSchedule(config, combiner, *pacing)
        self._config, self._bank, self._mask = (
            config,
            bank,
            checks.whole("mask", mask, 1, 2**32 - 1),
        )
        self._combiners = CombinerSet(config, combiner)
        self._aimed: Combiner | None = None
        self._sets_beams = schedule.beams is not None and config.num_rf_chains == 1
        self._current, self._frames = self._combiners.first, 1
        values = (
            self._beams(self._current) if self._sets_beams else list(range(schedule.num_settings))
        )
        self._values, self._uses_gpio = values, queue_depth > 0
        values = (
            [each for own in self._combiners.cycle for each in self._beams(own)]
            if self._sets_beams
            else values
        )
        self._check_mask(values)
        self._outlet = None
        if address:
            endpoint, _ = make_link(config, None, address, True, False, curve_key, curve_peers)
            self._outlet = SwitchOutlet(endpoint, config, schedule, len(self._combiners.cycle) == 1)
        self.address = self._outlet.address if self._outlet else ""
        super().__init__("Switch Driver", streams(1), None)
        self.message_port_register_out(COMMAND)
        self.message_port_register_in(TIMING)
        self.set_msg_handler(TIMING, self.follow)
        self.message_port_register_out(APPLIED)
        self.message_port_register_in(COMBINER)
        self.set_msg_handler(COMBINER, self.aim)
        self._notices, self._rate_hz, self._sent = Notices(), Fraction(config.bandwidth_hz), 0

    def counters(self) -> dict[str, int]:
        """`commands` given, the `late` ones among them, and those `skipped` as too late."""
        return {
            "commands": self._sent,
            "late": self._schedule.late,
            "skipped": self._schedule.skipped,
        }

    def follow(self, message: Any) -> None:
        try:
            told = pmt.to_python(message)
            first, late = (int(told[key]) for key in ("first_sample", "late_samples"))
            length = checks.number("frame_samples", told["frame_samples"], 1)
        except (ValueError, TypeError, KeyError, IndexError, OverflowError) as error:
            self._notices.warn("timing", f"Switch Driver skips a timing message: {error!r}")
            return
        self._schedule.follow(SwitchTiming(first, length, late))

    def aim(self, message: Any) -> None:
        if self._sets_beams and self._uses_gpio:
            self._aimed = announced(self._config, read_number(message, "combiner") or 0)
        else:
            text = "Switch Driver can aim only the beams of a table, with one RF chain; for other"
            self._notices.warn("aim", f"{text} arrays, give their controller a ZMQ Combiner Sink")

    def _beams(self, combiner: Combiner) -> list[int]:
        """The data's beam is not ours to set."""
        return table_indices(self._config, combiner.weights)[:, 0].clip(0).tolist()

    def _check_mask(self, values: list[int]) -> None:
        mask = self._mask
        if self._uses_gpio and any(each * (mask & -mask) & ~mask for each in values):
            raise ValueError(
                f"mask is {mask:#x}, but values up to {max(values)} need "
                f"{max(values).bit_length()} pins in a row"
            )

    def _begin_frame(self, sample: int) -> None:
        combiner, self._frames = (
            self._aimed or self._combiners.of_frame(self._frames),
            self._frames + 1,
        )
        if combiner is not self._current:
            self._current, self._values = combiner, self._beams(combiner)
            self._check_mask(self._values)
            told = numbers(combiner=combiner.checksum, first_sample=max(sample, 0))
            self.message_port_pub(APPLIED, told)

    def _open(self) -> None:
        self._origin, self._is_set_up = -self.nitems_read(0), False
        if self._outlet:
            self._outlet.open()
        self._schedule.restart()

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        first, count = self.nitems_read(0), len(inputs[0])
        for tag in self.get_tags_in_range(0, first, first + count, RX_RATE):
            self._rate_hz = checked_rate(self._config, read_rate(tag.value, self._rate_hz))
        for tag in self.get_tags_in_range(0, first, first + count, RX_TIME):
            if (time_s := read_time(tag.value)) is not None:
                origin, self._origin = self._origin, round(time_s * self._rate_hz) - tag.offset
                if self._origin < origin - 1:  # the radio's time was set back
                    self._schedule.restart()
        now = self._origin + first + count
        self._command(now)
        if self._outlet:
            self._outlet.publish(now, is_aimed=self._aimed is not None)
        self.consume(0, count)
        return 0

    def _command(self, now: int) -> None:
        if self._uses_gpio and not self._is_set_up:
            self._write("CTRL", 0, pmt.PMT_NIL)  # the pins follow OUT, and not the radio's state
            self._write("DDR", self._mask, pmt.PMT_NIL)
            self._is_set_up = True
        for sample, setting in self._schedule.due(now):
            whole, rest = divmod(sample / self._rate_hz, 1)
            at = pmt.cons(pmt.from_uint64(whole), pmt.from_double(float(rest)))
            if self._sets_beams and not setting:
                self._begin_frame(sample)
            value = self._values[min(setting, len(self._values) - 1)]
            self._write("OUT", value * (self._mask & -self._mask), at)
            self._sent += 1
        if self._schedule.late or self._schedule.skipped:
            self._notices.warn("late", "the switch's commands come late; raise dwell_samples")

    def _write(self, attribute: str, value: int, at: Any) -> None:
        gpio = {
            "bank": self._bank,
            "attr": attribute,
            "value": float(value),
            "mask": float(self._mask),
        }
        message = pmt.dict_add(pmt.to_pmt({"gpio": gpio}), pmt.intern("time"), at)
        self.message_port_pub(COMMAND, message)
