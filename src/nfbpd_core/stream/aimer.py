"""The live loop's choice of the next combiner, off the estimators' threads."""

import dataclasses
import threading
from collections.abc import Callable

import numpy as np

from ..config import SystemConfig
from ..methods.aiming import aim, warm_aiming
from ..methods.base import Uncertainty
from ..model.combiner import check_combiner
from ..model.combiner_set import Combiner, announce

_REPEAT_S = 0.25  # so that an array which has missed a message, or comes late, catches up
_GONE_ROUNDS = 16  # without a frame, after which a user gets no more rows


class Aimer:
    """Aims once for each round of the users' frames, or as often as it can.

    Args:
        first: the system's own combiner, which it gives until it knows a channel.
        publish: takes each combiner once it is announced, with its number.
    """

    def __init__(
        self, config: SystemConfig, first: Combiner, publish: Callable[[Combiner, int], None]
    ) -> None:
        if not np.array_equal(first.weights, check_combiner(config, None)):
            config = dataclasses.replace(config, combiner_weights=first.weights, combiner_cycle=1)  # type: ignore[arg-type]
        self._config, self._newest, self._publish = config, first, publish
        self._users: dict[int, tuple[int, Uncertainty]] = {}  # with the round of each
        self._changed, self._thread = threading.Condition(), threading.Thread()
        self._is_due = self._is_running = False
        self.error: Exception | None = None
        self.rounds = 0
        warm_aiming()

    def note(self, user: int, uncertainty: Uncertainty) -> None:
        """After a user's frame."""
        with self._changed:
            came_twice = user in self._users and self._users[user][0] == self.rounds
            self._users[user] = self.rounds, uncertainty
            if came_twice or all(at == self.rounds for at, _ in self._users.values()):
                self._is_due = True
                self._changed.notify()

    def start(self) -> None:
        self._is_running, self.error = True, None
        self._thread = threading.Thread(target=self._run, name="nfbpd-aimer", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        with self._changed:
            self._is_running = False
            self._changed.notify()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        try:
            while self._is_running:
                announce(self._newest)
                self._publish(self._newest, self.rounds)
                if users := self._next_round():
                    self._newest = Combiner.of(aim(self._config, users, self.rounds))
        except Exception as error:
            self.error = error

    def _next_round(self) -> list[Uncertainty]:
        """Nothing if it is time to repeat the newest, or to stop."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_due or not self._is_running, _REPEAT_S)
            if not (self._is_due and self._is_running):
                return []
            self._is_due, self.rounds = False, self.rounds + 1
            recent = self.rounds - _GONE_ROUNDS
            self._users = {key: each for key, each in self._users.items() if each[0] >= recent}
            return [self._users[key][1] for key in sorted(self._users)]
