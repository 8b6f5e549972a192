"""What a Monitor in the same flowgraph costs an estimator that runs flat out. It needs a screen."""

import time

import common
import numpy as np
from gnuradio import blocks, gr, nfbpd
from helpers import MOVING, TABLE_2, frames
from PyQt5 import QtCore, QtWidgets

SECONDS = 2


def estimates_per_s(slots, is_shown):
    top, estimator = gr.top_block(), nfbpd.channel_estimator(TABLE_2, lossless=True)
    sink = nfbpd.monitor(TABLE_2) if is_shown else blocks.null_sink(8 * 256 * 256)
    top.connect(blocks.vector_source_c(slots, True, 256 * 4), estimator, sink)
    top.start()
    if is_shown:
        sink.qwidget().show()
    marks = []
    for seconds in (1, SECONDS):
        loop = QtCore.QEventLoop()
        QtCore.QTimer.singleShot(1000 * seconds, loop.quit)
        loop.exec_()
        marks.append((estimator.counters()["estimates"], time.monotonic()))
    top.stop()
    top.wait()
    if is_shown:
        sink.qwidget().close()
    return np.divide(*np.subtract(marks[1], marks[0]))


if __name__ == "__main__":
    common.print_machine()
    application = QtWidgets.QApplication([])
    trials = [each.observations for each in frames(TABLE_2, 40, model=MOVING)]
    slots = np.ravel(trials + trials[::-1]).tolist()
    rates = np.array([[estimates_per_s(slots, each) for each in (False, True)] for _ in range(11)])
    print(f"{np.median(rates[:, 0]):.0f} estimates a second into a null sink")
    print(f"{np.median(rates[:, 1] / rates[:, 0]):.0%} of that into a Monitor")
