"""The threads of one estimator."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ..config import SystemConfig
from ..kernels.layout import num_blocks

_GONE = 2**62
_current_core = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None


class Team:
    """Splits the blocks of subcarriers between the calling thread and its helpers."""

    def __init__(self, config: SystemConfig, threads: int) -> None:
        blocks = num_blocks(config.num_subcarriers)
        self.size = min(threads, blocks)
        edges = [blocks * member // self.size for member in range(self.size + 1)]
        self._shares = [(i, edges[i], edges[i + 1]) for i in range(self.size)]
        self.progress = np.zeros((self.size, 16), np.int64)  # for `meet`; a cache line each
        ids: list[int] = []
        self._helpers = ThreadPoolExecutor(
            max(self.size - 1, 1), "nfbpd-kernel", lambda: ids.append(threading.get_native_id())
        )
        self._helper_ids, self._avoiding = ids, (-1, 0)

    def run(self, job: Callable[[int, int, int], None]) -> None:
        """Call job(member, first block, last block) for every member, and wait for all."""
        if self.size > 1:
            self._keep_helpers_off_this_core()
        self.progress[:] = 0
        others: list[Future[None]] = []
        try:
            others += (self._helpers.submit(self._work, job, share) for share in self._shares[1:])
            job(*self._shares[0])
        finally:
            # After an interrupt too, nobody may be left waiting at the barrier for us.
            self.progress[0] = self.progress[1 + len(others) :] = _GONE
            for other in others:
                other.result()

    def _work(self, job: Callable[[int, int, int], None], share: tuple[int, int, int]) -> None:
        try:
            job(*share)
        finally:
            self.progress[share[0]] = _GONE

    def _keep_helpers_off_this_core(self) -> None:
        """In a virtual machine, Linux wakes a helper on the caller's core, to wait its turn."""
        if _current_core and self._avoiding != (now := (_current_core(), len(self._helper_ids))):
            self._avoiding = now
            for helper in self._helper_ids:
                with contextlib.suppress(OSError):  # there is no other core
                    os.sched_setaffinity(helper, os.sched_getaffinity(0) - {now[0]})
