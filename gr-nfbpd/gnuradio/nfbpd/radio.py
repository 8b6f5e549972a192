"""The Emulated Radio block."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from nfbpd_core import ChannelModel, Emulator, Impairments, RadioFaults, SystemConfig, read_beams
from nfbpd_core.config import check_config
from nfbpd_core.sim.emulator import LAG_FRAMES
from nfbpd_core.sim.radio import Radio, link_model
from nfbpd_core.stream.link_wire import beams_bytes, decode_switch
from nfbpd_core.stream.notices import Notices
from nfbpd_core.stream.sockets import Endpoint, Listener
from nfbpd_core.stream.wire import WireError
from nfbpd_core.util import checks

from .aim_follower import AimFollower
from .block import Arrays, Block
from .outbox import Outbox
from .samples import BUFFER, Chains, streams
from .system import as_combiner


class emulated_radio(Block):
    """Each user's samples in; out, each RF chain's, with `rx_time` tags as from UHD.

    The array follows the pilot schedule, and for the data the newest beams that it has been sent.

    Args:
        config, combiner, snr_db, trace, impairments, seed: as for `nfbpd_core.Emulator`. The SNR is
            for a transmitter's amplitude of 1.
        model: None is the paper's, with distances that fit the cyclic prefix.
        faults: offsets, settling and lost samples.
        beams: the address of a live ZMQ Beam Sink; "" is none.
        switch: that of a Switch Driver, whose start of the frame the array then takes up.
        aim, aim_lag: as for `channel_emulator`. Each change is marked by a `combiner` tag.
    """

    def __init__(
        self,
        config: SystemConfig,
        combiner: Any = None,
        *,
        snr_db: float = 5.0,
        model: ChannelModel | None = None,
        trace: Any = None,
        impairments: Impairments | None = None,
        faults: RadioFaults | None = None,
        beams: str = "",
        seed: int = 0,
        switch: str = "",
        aim: str = "",
        aim_lag: int = LAG_FRAMES,
    ) -> None:
        self._emulator = Emulator(
            config,
            as_combiner(check_config(config), combiner),
            snr_db=snr_db,
            model=model or link_model(config),
            trace=None if isinstance(trace, str) and not trace else trace,
            users=config.num_users,
            impairments=impairments,
            seed=seed,
        )
        self._radio = Radio(self._emulator, faults, checks.whole("seed", seed, 0))
        takers = (beams, self._take_beams), (switch, self._take_start)
        self._endpoints = [
            (Endpoint(address, bind=False), take) for address, take in takers if address
        ]
        super().__init__("Emulated Radio", streams(config.num_users), streams(config.num_rf_chains))
        self._outbox, self._notices = Outbox(self), Notices()
        self._chains = Chains(config, self._outbox)
        self._listeners: list[tuple[Listener, Callable[[bytes], None]]] = []
        self.beams_taken, self._follower = 0, AimFollower(self._emulator, aim, aim_lag)

    @property
    def combiners_taken(self) -> int:
        return self._follower.taken

    def set_snr_db(self, snr_db: float) -> None:
        self._emulator.snr_db = snr_db

    def _open(self) -> None:
        size = beams_bytes(self._emulator.config)
        self._listeners = [(Listener(each, size, 8), take) for each, take in self._endpoints]

    def _close(self) -> None:
        for listener, _ in self._listeners:
            listener.close()
        self._follower.close()

    def _has_own_work(self) -> bool:
        return bool(self._outbox)

    def _work(self, inputs: Arrays, outputs: Arrays) -> int:
        if not self._outbox and self._unread[0].backlog > BUFFER // 2:
            time.sleep(0.001)  # samples that wait in a long buffer would delay the loops
        elif not self._outbox and (count := min(*map(len, inputs), BUFFER)):
            self._listen()
            for piece in self._radio.hear(np.stack([each[:count] for each in inputs], axis=1)):
                self._chains.put(*piece)
            for port in range(len(inputs)):
                self.consume(port, count)
        return self._outbox.write(outputs)

    def _listen(self) -> None:
        self._follower.poll()
        for listener, take in self._listeners:
            listener.tidy()
            while (message := listener.receive(wait=False)) is not None:
                try:
                    take(message)
                except WireError as error:
                    self._notices.skipping(error.reason, error)

    def _take_beams(self, message: bytes) -> None:
        self._radio.take_beams(read_beams(self._emulator.config, message))
        self.beams_taken += 1

    def _take_start(self, message: bytes) -> None:
        self._radio.switch.follow(decode_switch(self._emulator.config, message))
