"""Drives a generated flowgraph's window. test_monitor.py runs it on a virtual screen."""

import importlib
import math
import sys
import threading
import time

import numpy as np
import pmt
from PyQt5 import Qt

from nfbpd_core import Estimate, Path
from nfbpd_core.estimate import IQ_KEYS
from nfbpd_core.frames import FrameId, Result


def wait(until):
    deadline = time.monotonic() + 90
    while not until():
        assert time.monotonic() < deadline
        Qt.qApp.processEvents()
        time.sleep(0.01)


def opens_whole(top, window):
    wait(lambda: window.table.rowCount() and window.channel.image.image is not None)
    assert 1000 < top.width() <= 1366
    assert 600 < top.height() <= 730
    assert top.top_scroll.verticalScrollBar().maximum() == 0
    assert top.top_scroll.horizontalScrollBar().maximum() == 0
    assert window.height() > 0.85 * top.height()


def dragged(top):
    monitor = top.nfbpd_monitor_0
    opens_whole(top, window := monitor.qwidget())
    wait(lambda: monitor.counters()[0]["estimates"] > 20)  # the symbols have long ended
    assert window.symbols.widget.isVisible()
    assert (monitor.counters()[0]["evm_db"] < -35, window.nmse.items["nmse_db", 0].yData.size) == (
        True,
        0,
    )

    top.stop()
    top.wait()
    paths = Path(0.5, 10, 1), Path(-0.5, math.inf, 1)
    monitor._monitor_state.add_estimate(Result(FrameId(3), Estimate(np.ones((256, 256)), paths)), 0)
    window.redraw()
    y, x = window.top_view.items["estimated", 3].getData()
    np.testing.assert_allclose([y, x], [[10 * math.sin(0.5)], [10 * math.cos(0.5)]])
    y, x = window.top_view.items["estimated bearings", 3].getData()
    assert (y[0], x[0], round(math.atan2(y[1], x[1]), 6)) == (0, 0, -0.5)

    tracks_and_state(monitor, window)

    rng, absurd = (
        np.random.default_rng(0),
        [np.nan, np.inf, -np.inf, 1e308, -1e308, 1e-320, 0, -3, 1],
    )
    for second in range(1, 60):
        draws = rng.choice(absurd, (rng.integers(9), 11)).tolist()
        paths = tuple(Path(*x[:6], k, *x[6:9], tuple(x[9:])) for k, x in enumerate(draws))
        iq = dict(zip(IQ_KEYS, rng.choice(absurd, 5).tolist(), strict=True))
        channel = np.full((256, 256), rng.choice([np.nan, np.inf, 3e38 + 3e38j, 1]), np.complex64)
        estimate = Estimate(
            channel,
            paths,
            *rng.choice(absurd, 3).tolist(),
            interferers=paths,
            aimed_at=paths,
            iq=iq,
        )
        now = time.monotonic() + 5 + second
        monitor._monitor_state.add_truth(Result(FrameId(0, second), estimate), now)
        monitor._monitor_state.add_estimate(Result(FrameId(0, second), estimate), now)
        monitor._monitor_state.add_symbols(0, channel[0], float(rng.choice(absurd)))
        window.redraw()
        window.grab()


def tracks_and_state(monitor, window):
    def show(frame, **fields):
        path = Path(0.1 * frame, 10, 1, 5e-9, math.nan, 0, 7, 0.01, math.nan, 0, (9, 12))
        estimate = Estimate(np.ones((256, 256)), (path,), **fields)
        monitor._monitor_state.add_estimate(Result(FrameId(0, frame, 5), estimate), now + frame)
        window.snapshot()

    def points(name):
        y, x = window.top_view.items[name, 0].getData()
        return (x + 1j * y)[np.isfinite(x)]

    now = time.monotonic() + 1
    for frame in range(3):
        show(frame)
    np.testing.assert_allclose(points("trails"), 10 * np.exp([0, 0.1j, 0.2j]))
    ellipse = points("errors")
    np.testing.assert_allclose([abs(ellipse).min(), abs(ellipse).max()], [9, 12])
    np.testing.assert_allclose(np.ptp(np.angle(ellipse)), 2 * 1.96 * 0.01)
    low, high = window.channel.widget.viewRange()[1]
    assert 4 < low < 5 < high < 6  # nanoseconds, of 25.6
    assert (len(points("aim")), "IQ" in window.status.text()) == (0, False)

    iq = {"locked": 1, "locks": 2, "frequency_offset_hz": 310, "switch_late_samples": -4}
    show(3, aimed_at=(Path(-0.7, math.inf, 9),), iq=iq)
    np.testing.assert_allclose(np.angle(points("aim")[-1]), -0.7)
    assert "IQ: locked (2 locks so far); the switch is 4 samples early." in window.status.text()
    assert window.table.item(0, 9).text() == "+310"
    monitor.note_iq(pmt.to_pmt({"locked": 0.0}))
    monitor.note_iq(pmt.to_pmt("nonsense"))
    window.redraw()
    assert "IQ: searching." in window.status.text()


def dashboard(top):
    opens_whole(top, window := top.monitor.qwidget())

    def count():
        return top.monitor.counters()[0]["estimates"]

    before = count()
    while count() < before + 20:  # the window is frozen, and the stream is not
        time.sleep(0.1)
    top.set_snr_db(25)
    wait(lambda: window.nmse.items["nmse_db", 0].yData.min(initial=0) < -55)
    assert window.nmse.widget.viewRange()[1][0] < window.nmse.items["nmse_db", 0].yData.min()
    assert top.monitor.counters()[0]["evm_db"] < -15

    ready, factory = threading.Event(), top.estimator.estimator_factory
    top.estimator.estimator_factory = lambda: ready.wait(60) and factory()
    top.set_method("ls")
    before = count()
    wait(lambda: count() > before + 5)  # the old method serves meanwhile
    ready.set()
    wait(lambda: window.nmse.items["nmse_db", 0].yData[-1] > -5)


if __name__ == "__main__":
    application, name = Qt.QApplication([]), sys.argv[1]
    top = getattr(importlib.import_module(name), name)()
    top.start()
    top.show()
    try:
        globals()[name](top)
    finally:
        top.stop()
        top.wait()
