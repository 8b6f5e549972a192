"""Each user's share of a live receiver: what its frames cost, and how much work they may take."""

import math
from dataclasses import dataclass
from typing import Any

from ..util import limits

# A user's estimates may be so many times as far apart as those of the user who is served best.
_FAIR_GAP = 6.0
# With less work than this a rich channel's tracks are lost faster than they are found: at any gap,
# for each frame of the gap, and at most.
_LEAST_WORK, _WORK_A_FRAME, _ENOUGH_WORK = 5.0, 0.7, 9.0
_MOST_GROWTH, _UNUSED = 1.25, 4.0  # of an allowance, in a frame; and one that is lifted
_MEMORY = 0.75  # of the means, from one of a user's estimates to the next
_HELD_BACK = 1.5  # frames for each estimate
# Estimates of all users, within which one must have had its own to be compared with; or reported.
_PRESENT, _REPORTED = 2 * limits.MAX_USERS, 4096


@dataclass
class _Share:
    seconds: float  # that a frame takes
    gap: float = 1.0  # frames for each estimate, as far as the receiver is to blame
    allowance: float | None = None
    turn: int = 0


class Shares:
    """It is not thread-safe."""

    def __init__(self) -> None:
        self._by_user, self._turns = dict[int, _Share](), 0

    def seconds(self, user: int) -> float:
        """That the user's next frame is likely to take; 0 for a new one."""
        return share.seconds if (share := self._by_user.get(user)) else 0.0

    def least_seconds(self) -> float:
        """The least of those among the users who are present; infinite if there is none."""
        return min((each.seconds for each in self._present()), default=math.inf)

    def allowance(self, user: int) -> float | None:
        """The work that its next frame may take, in the units of `max_work`."""
        return share.allowance if (share := self._by_user.get(user)) else None

    def note(self, user: int, gap: int, seconds: float, work: float) -> None:
        """After an estimate that came `gap` frames after the last."""
        share = self._by_user[user] = self._by_user.pop(user, _Share(seconds))
        self._turns = share.turn = self._turns + 1
        share.seconds = seconds + _MEMORY * (share.seconds - seconds)
        share.gap = gap + _MEMORY * (share.gap - gap)
        if len(self._by_user) > limits.MAX_USERS:
            del self._by_user[next(iter(self._by_user))]
        if work < _LEAST_WORK / 2 and not share.allowance:
            return
        factor = _FAIR_GAP * min(each.gap for each in self._present()) / gap
        least = min(max(_LEAST_WORK, _WORK_A_FRAME * share.gap), _ENOUGH_WORK)
        if factor < 1:
            share.allowance = max(min(share.allowance or math.inf, work + 1) * factor**0.5, least)
        elif share.allowance:
            grown = share.allowance * min(factor**0.5, _MOST_GROWTH)
            share.allowance = grown if grown < _UNUSED * (work + 1) else None

    def held_back(self) -> list[dict[str, Any]]:
        return [
            {
                "user": user,
                "frames_per_estimate": round(share.gap, 1),
                "max_work": share.allowance and round(share.allowance, 1),
            }
            for user, share in sorted(self._by_user.items())
            if share.gap > _HELD_BACK and share.turn > self._turns - _REPORTED
        ]

    def _present(self) -> list[_Share]:
        return [each for each in self._by_user.values() if each.turn > self._turns - _PRESENT]
