"""Time and memory at ten times the subcarriers, antennas and users. Each size is a process."""

import itertools
import multiprocessing
import tracemalloc

import common

from nfbpd_core import Emulator, SystemConfig, make_estimator

BASE = {"num_subcarriers": 256, "num_antennas": 128, "users": 4}


def measure(method, users, **sizes):
    """G for one frame of every user, and the peak MiB that the estimators allocate."""
    config = SystemConfig(**sizes)
    emulator = Emulator(config, model=common.MOVING, users=users)
    rounds = [[f.observations for f in itertools.islice(emulator, users)] for _ in range(31)]
    make_estimator(method, config, track=True).estimate(rounds[0][0])  # loads the kernels
    tracemalloc.start()
    first = make_estimator(method, config, track=True)
    estimators = [first, *(first.clone() for _ in range(users - 1))]

    def serve(frames):
        for estimator, observations in zip(estimators, frames, strict=True):
            estimator.estimate(observations)

    serve(rounds[0])
    memory = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return common.cost_in_g(serve, rounds), memory


if __name__ == "__main__":
    common.print_machine()
    for method in ("bpd-refined", "bpd"):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            cost, memory = pool.apply(measure, [method], BASE)
            print(f"{method} at {BASE}: {cost:.1f} G, {memory:.0f} MiB")
            for key, size in BASE.items():
                more_cost, more_memory = pool.apply(measure, [method], BASE | {key: 10 * size})
                print(
                    f"  10 x {key:16} time x {more_cost / cost:4.1f},",
                    f"memory x {more_memory / memory:4.1f}",
                )
