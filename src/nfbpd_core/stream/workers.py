"""A receiver's threads. Each reads the input itself, and takes a frame all the way to the output.

A hand-over between threads costs a wake-up and the GIL, which together take longer than all of a
frame's decoding. So only a worker with nothing to do waits at the input.
"""

import os
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from .admission import LONG_S, Admission, Job

_NICENESS = 8  # added to that of a long frame's thread


class Tasks(NamedTuple):
    serve: Callable[[Job], None]
    # Takes in what has come, and with True waits a moment for it. None if frames are pushed in.
    read: Callable[[bool], None] | None
    retry: Callable[[], None]  # offers the output again what it had no room for


class Workers:
    """The admission's number of threads, and one that watches them.

    That one reads the input while all are busy for long, so that no stale frames pile up in it. A
    worker with a long frame gets a lower priority. It cannot raise that again, so it is replaced by
    a new worker, and ends after that frame.

    Attributes:
        changed: guards the admission, and is notified when a frame may begin.
        error: the first that a task has raised. The workers then end.
    """

    def __init__(self, admission: Admission) -> None:
        self._admission, self.changed = admission, threading.Condition(threading.Lock())
        self._threads: list[threading.Thread] = []
        self._stopping = threading.Event()
        self._stopping.set()
        self._is_reading, self._read_at = False, 0.0
        self.error: Exception | None = None

    @property
    def is_running(self) -> bool:
        return not self._stopping.is_set()

    def start(self, tasks: Tasks) -> None:
        self._tasks, self.error = tasks, None
        self._stopping.clear()
        with self.changed:
            self._spawn(self._watch)
            for _ in range(self._admission.workers):
                self._spawn(self._work)

    def stop(self) -> None:
        """Frames that have begun are finished."""
        self._end()
        while self._threads:
            self._threads.pop().join()

    def _end(self) -> None:
        with self.changed:
            self._stopping.set()
            self.changed.notify_all()

    def _spawn(self, loop: Callable[[], None]) -> None:
        def guarded() -> None:
            try:
                loop()
            except Exception as error:
                self.error = self.error or error
                self._end()

        thread = threading.Thread(target=guarded, name="nfbpd-worker", daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _replace(self, thread: int) -> None:
        self._spawn(self._work)  # first, since a thread inherits its priority
        if sys.platform == "linux":  # elsewhere, a priority is the whole process's
            os.setpriority(os.PRIO_PROCESS, thread, os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS)

    def _work(self) -> None:
        while job := self._next():
            self._tasks.serve(job)
            if job.is_long:
                with self.changed:
                    self.changed.notify()  # its user's next frame may be waiting
                return

    def _next(self) -> Job | None:
        with self.changed:
            self._read(wait=False)  # for the newest frames
            while self.is_running:
                if job := self._admission.begin(time.monotonic()):
                    if job.is_long:
                        self._replace(job.thread)
                    self.changed.notify()  # another worker takes over the input
                    return job
                if not self._read(wait=True):
                    self.changed.wait()
        return None

    def _read(self, wait: bool) -> bool:
        """Called with the lock, which it lets go meanwhile. Say whether it was its turn to read."""
        read = self._tasks.read
        if not (read and self.is_running and self._admission.has_room) or self._is_reading:
            return False
        self._is_reading = True
        self.changed.release()
        try:
            read(wait)
        finally:
            self.changed.acquire()
            self._is_reading, self._read_at = False, time.monotonic()
        return True

    def _watch(self) -> None:
        while not self._stopping.wait(LONG_S):
            with self.changed:
                if time.monotonic() > self._read_at + LONG_S and self._read(wait=False):
                    self.changed.notify()
                while self.is_running and (job := self._admission.overrun(time.monotonic())):
                    self._replace(job.thread)
            self._tasks.retry()
