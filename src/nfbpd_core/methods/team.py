"""The threads of one estimator."""

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

_GONE = 2**62
_current_core = ctypes.PyDLL(None).sched_getcpu if sys.platform == "linux" else None


class Team:
    """Splits a run of items between the calling thread and its helpers."""

    def __init__(self, threads: int) -> None:
        self.size = threads
        self.progress = np.zeros((self.size, 16), np.int64)  # for `meet`; a cache line each
        ids: list[int] = []
        self._helpers = ThreadPoolExecutor(
            max(self.size - 1, 1), "nfbpd-kernel", lambda: ids.append(threading.get_native_id())
        )
        self._helper_ids, self._avoiding = ids, (-1, 0)

    def run(self, job: Callable[[int, int, int], None], items: int) -> None:
        """Call job(member, first item, last item) for every member, and wait for all."""
        size = min(self.size, items)
        shares = [(i, items * i // size, items * (i + 1) // size) for i in range(size)]
        if self.size > 1:
            self._keep_helpers_off_this_core()
        self.progress[:] = 0
        others: list[Future[None]] = []
        try:
            others += (self._helpers.submit(self._work, job, share) for share in shares[1:])
            job(*shares[0])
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
