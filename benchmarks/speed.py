"""The time of a frame in G, for every method and for the literal Algorithm 1; memory; compiling."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import common
import literal
import numpy as np
from helpers import TABLE_2, change, frames

from nfbpd_core import METHODS, PolarGrid, make_estimator, random_combiner

LARGE = """
import common, nfbpd_core as n
config = n.SystemConfig(1024, 4, 1024, 64)
frame = next(n.Emulator(config))
n.make_estimator({!r}, config).estimate(frame.observations)
print(round(common.peak_mib()))
"""
FIRST = """
import nfbpd_core as n
for method in n.METHODS:
    config = n.SystemConfig(correct_slot_phase=True)
    n.make_estimator(method, config, track=True).estimate(next(n.Emulator(config)).observations)
"""


def observations(count, **keywords):
    return [each.observations for each in frames(TABLE_2, count, **keywords)]


def methods():
    cold = observations(101)
    print(f"{'one thread, G a frame':32}{'default grid':>14}{'paper grid':>12}")
    grids = {name: getattr(PolarGrid, name)(TABLE_2) for name in ("default", "paper")}
    judges = [literal.Algorithm1(TABLE_2, random_combiner(TABLE_2), name) for name in grids]
    rows = {
        "literal Algorithm 1": [
            common.cost_in_g(lambda y, j=j: j.run(y, 12), cold[:4]) for j in judges
        ]
    }
    for method in METHODS:
        own = list(grids.values())[: 1 if method in ("ls", "bpd-refined") else 2]
        rows[method] = [
            common.cost_in_g(make_estimator(method, TABLE_2, grid=g).estimate, cold) for g in own
        ]
    for turnover in (0, common.MOVING.turnover):
        moving = observations(301, model=change(common.MOVING, turnover=turnover))
        tracker = make_estimator("bpd-refined", TABLE_2, track=True)
        rows[f"  tracked, turnover {turnover}"] = [common.cost_in_g(tracker.estimate, moving)]
    panel = change(TABLE_2, array_shape=(16, 16))
    moving = [each.observations for each in frames(panel, 301, model=common.MOVING)]
    tracker = make_estimator("bpd-refined", panel, track=True)
    rows["  the same on a 16 x 16 panel"] = [common.cost_in_g(tracker.estimate, moving)]
    for name, costs in rows.items():
        print(f"{name:34}" + "".join(f"{cost:12.2f}" for cost in costs))


def two_threads():
    """Virtual cores may share a physical one, so the machine's own speed-up is given too."""
    trials, helper = observations(4), ThreadPoolExecutor(1)

    def both_cores():
        other = helper.submit(common.unit_s, 4)
        common.unit_s(4)
        other.result()

    for name in ("default", "paper"):
        grid, rounds = getattr(PolarGrid, name)(TABLE_2), []
        estimators = [make_estimator("bpd", TABLE_2, grid=grid, threads=count) for count in (1, 2)]
        for _ in range(30):
            one, two = (sum(common.seconds(e.estimate, y) for y in trials) for e in estimators)
            rounds.append(
                (one / two, 2 * common.seconds(common.unit_s, 4) / common.seconds(both_cores))
            )
        ours, machine = np.median(rounds, axis=0)
        print(
            f"bpd on two threads, {name} grid: {ours:.2f} times as fast",
            f"(two products at once: {machine:.2f})",
        )


def python(program, **environment):
    done = subprocess.run(
        [sys.executable, "-c", program],
        cwd=common.ROOT / "benchmarks",
        env=os.environ | environment,
        check=True,
        capture_output=True,
        text=True,
    )
    return done.stdout.strip()


if __name__ == "__main__":
    common.print_machine()
    methods()
    two_threads()
    for method in ("bpd", "bpd-refined"):
        print(f"{method} at N = M = 1024, P = 64: peak memory {python(LARGE.format(method))} MiB")
    with tempfile.TemporaryDirectory() as cache:
        first, second = (
            common.seconds(lambda: python(FIRST, XDG_CACHE_HOME=cache)) for _ in range(2)
        )
        print(
            f"running every method once: {first:.0f} s with compiling,",
            f"{second:.1f} s from the cache",
        )
