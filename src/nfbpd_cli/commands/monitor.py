"""`nfbpd monitor`."""

import logging
import os
import threading
import time
from pathlib import Path
from typing import Any

from nfbpd_core import Recording, SystemConfig
from nfbpd_core.files.output import check_outputs, writing
from nfbpd_core.stream.monitor_state import MonitorState
from nfbpd_core.stream.sockets import ESTIMATE_ADDRESS
from nfbpd_core.util import checks

from .. import desktop, flowgraph, options, signals
from ..flags import Flags
from ..playback import play

log = logging.getLogger("nfbpd")

_TICK_MS = 100  # Python sees a signal only when Qt calls it


def configure(flags: Flags) -> None:
    add = flags.add_argument
    text = "a live receiver's estimates (%(default)s), or a recording of estimates or slots"
    add("source", nargs="?", default=ESTIMATE_ADDRESS, metavar="ADDR|RECORDING", help=text)
    add("--subscribe", type=int, nargs="+", default=[], metavar="USER", help="only these users")
    add("--seconds", type=float, metavar="S", help="close after this long (never)")
    text = "save the window and exit, after --seconds or the recording; this needs no screen"
    add("--snapshot", type=Path, metavar="FILE.png", help=text)
    options.add_overwrite(flags)
    options.add_keys(flags.add_argument_group("sockets"))
    options.add_system(flags)


def run(args: options.Args) -> int:
    signals.exit_at_once()
    if args.snapshot:
        check_outputs([args.snapshot], args.overwrite)
    ends_after_s = args.seconds is not None and checks.positive("--seconds", args.seconds)
    recording = None if "://" in args.source else Recording(args.source)
    config = options.config(args) if recording is None else options.recorded(args, recording)[0]
    if args.snapshot and not (ends_after_s or recording):
        raise ValueError("--snapshot of a live receiver needs --seconds")
    if args.snapshot and not desktop.has_screen():
        os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
        os.environ.setdefault("QT_LOGGING_RULES", "default.warning=false")
    desktop.require_screen("the Monitor")
    gr, nfbpd = flowgraph.import_blocks()
    from gnuradio.nfbpd.gui.window import SIZE
    from PyQt5 import QtCore, QtWidgets

    application = QtWidgets.QApplication(["nfbpd"])
    signalled = signals.note()
    feed = _Live(gr, nfbpd, config, args) if recording is None else _Played(recording, config, args)
    feed.window.setWindowTitle(f"nfbpd monitor: {args.source}")
    feed.window.show()
    if application.platformName() == "offscreen":  # whose screen is small
        feed.window.resize(*SIZE)
    ends_at = time.monotonic() + (ends_after_s or float("inf"))

    def tick() -> None:
        is_over = time.monotonic() > ends_at or (args.snapshot and feed.has_ended)
        if not feed.is_well() or signalled or is_over:
            application.quit()

    timer = QtCore.QTimer()
    timer.timeout.connect(tick)
    timer.start(_TICK_MS)
    application.exec_()
    feed.close()
    if args.snapshot:
        with writing([args.snapshot], args.overwrite) as staged:
            if not feed.window.snapshot().save(str(staged[args.snapshot]), "PNG"):
                raise OSError(f"cannot write {args.snapshot}")
        print(f"wrote {args.snapshot}")
    return int(not feed.is_well())


class _Live:
    """It subscribes, so the receiver never waits for it."""

    has_ended = False

    def __init__(self, gr: Any, nfbpd: Any, config: SystemConfig, args: options.Args) -> None:
        keys = {"curve_key": args.curve_key, "curve_peers": args.curve_peer}
        self._source = nfbpd.zmq_estimate_source(config, args.source, users=args.subscribe, **keys)
        self._monitor, self._top = nfbpd.monitor(config), gr.top_block("nfbpd monitor")
        self.window = self._monitor.qwidget()
        self._top.connect(self._source, self._monitor)
        self._top.start()

    def is_well(self) -> bool:
        skipped = self._source.counters()["malformed_by_reason"]
        source = f"From {self._source.address}."
        if skipped:
            source += (
                f" {sum(skipped.values())} messages were skipped for their {', '.join(skipped)}; "
                "give the receiver's --config and its address for estimates."
            )
        self.window.set_source(source)
        return not (self._source.error or self._monitor.error)

    def close(self) -> None:
        self._source.finish()  # what has come still reaches the window
        self._top.wait()


class _Played:
    has_ended = False

    def __init__(self, recording: Recording, config: SystemConfig, args: options.Args) -> None:
        from gnuradio.nfbpd.gui.window import Window

        self._monitor_state, self._stopping, self._has_failed = (
            MonitorState(config),
            threading.Event(),
            False,
        )
        self.window = Window(self._monitor_state, f"Playing {recording.path.name}.")
        threading.Thread(target=self._play, args=(recording, args), daemon=True).start()

    def _play(self, recording: Recording, args: options.Args) -> None:
        try:
            for result in play(recording, *options.recorded(args, recording), self._stopping):
                if result.id.user in args.subscribe or not args.subscribe:
                    self._monitor_state.add_estimate(result, time.monotonic())
            self._monitor_state.hold(time.monotonic())
            self.window.set_source(f"{recording.path.name} has ended.")
            self.has_ended = True
        except (ValueError, OSError) as error:
            log.error("error: %s", error)
            self._has_failed = True

    def is_well(self) -> bool:
        return not self._has_failed

    def close(self) -> None:
        self._stopping.set()
