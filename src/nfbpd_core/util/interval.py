"""The frames between two runs of a periodic check."""


class Interval:
    """A new one is due at once.

    Attributes:
        elapsed: frames since its start.
        result: of the check that started it.
    """

    def __init__(self, frames: int = 0, result: float = 0.0) -> None:
        self.start(frames, result)

    def start(self, frames: int, result: float = 0.0) -> None:
        self._frames = frames
        self.elapsed = 0
        self.result = result

    def count(self) -> None:
        self.elapsed += 1

    @property
    def is_due(self) -> bool:
        return self.elapsed >= self._frames
