"""Warnings about faults that repeat with every message."""

import logging

log = logging.getLogger("nfbpd")


class Notices:
    """Logs only the first warning for each reason."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def warn(self, reason: str, text: str) -> None:
        if reason not in self._given:
            self._given.add(reason)
            log.warning("%s", text)

    def skipping(self, reason: str, what: object) -> None:
        self.warn(reason, f"skipping: {what} (more like it are only counted)")
