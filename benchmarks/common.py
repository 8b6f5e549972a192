"""What the benchmarks share. Import it first: it holds BLAS to one thread."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import platform
import re
import sys
import time
from pathlib import Path

import numpy as np

from nfbpd_core import ChannelModel
from nfbpd_core.sim import scene

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests/support"))  # the literal algorithms, and the plain pyzmq peer

MOVING = scene.MOVING
RICH = ChannelModel(rays=14, motion_m=0.01, turnover=0.02)
HONEST_DB = 4  # a prediction so near the truth counts as right
_LEFT, _RIGHT = np.ones((3584, 128), np.complex64), np.ones((128, 256), np.complex64)


def seconds(function, *args):
    began = time.perf_counter()
    function(*args)
    return time.perf_counter() - began


def unit_s(repeats=1):
    """1 G: step 8 of Algorithm 1, once, as a complex64 product on one thread."""
    return float(np.median([seconds(np.matmul, _LEFT, _RIGHT) for _ in range(repeats)]))


def cost_in_g(estimate, frames):
    """The mean time of a frame, in G. G is taken between frames, so drift in speed cancels."""
    estimate(frames[0])
    spent = units = 0.0
    for first in range(1, len(frames), 5):
        batch = frames[first : first + 5]
        units += unit_s() * len(batch)
        spent += sum(seconds(estimate, frame) for frame in batch)
    return spent / units


def peak_mib(pid="self"):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def print_machine():
    name = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    cores = len(os.sched_getaffinity(0))
    print(
        f"{name[1] if name else platform.machine()}, {cores} cores, 1 G = {1e3 * unit_s(30):.1f} ms"
    )
