"""The receiver's counters, as a status line and as JSON lines."""

import json
import math
import sys
import time
from typing import Any

from ..estimate import describe_conditions

SKIPS = ("duplicate", "late", "not_finite", "too_few", "over_user_limit", "unknown_combiner")
_NAMED_USERS = 4
_AS_THEY_ARE = ("used", *SKIPS, "estimates", "partial_estimates", "poor_fits", "conditions")


def account(
    source: dict[str, Any] | None, estimator: dict[str, Any], undelivered: int | None = None
) -> dict[str, Any]:
    """The counters of a slot source, if there is one, and of the estimator that it feeds, as one.

    Each slot `received` is in just one of `used`, `malformed`, `SKIPS`, `dropped` and `pending`.
    `undelivered` is that of the estimates' outlet, if it is known.
    """
    source = source or {}
    by_reason = source.get("malformed_by_reason", {})
    in_between = source.get("passed", estimator["received"]) - estimator["received"]
    added = {key: source.get(key, 0) + estimator[key] for key in ("dropped", "dropped_frames")}
    return {
        "received": source.get("received", estimator["received"]),
        **{key: estimator[key] for key in _AS_THEY_ARE},
        **added,
        "malformed": sum(by_reason.values()),
        "pending": source.get("pending", 0) + in_between + estimator["pending"],
        "malformed_by_reason": by_reason,
        "missing_frames": source.get("missing_frames", 0),
        "snr_db": round(estimator["snr_db"], 2) if math.isfinite(estimator["snr_db"]) else None,
        **({"iq": source["iq"]} if "iq" in source else {}),
        "held_back": estimator["held_back"],
        **({} if undelivered is None else {"undelivered": undelivered}),
    }


def _in_words(counts: dict[str, Any]) -> str:
    snr_db = math.nan if counts["snr_db"] is None else counts["snr_db"]
    keys = ("malformed", *SKIPS, "dropped", "pending")
    others = "".join(f", {counts[key]} {key.replace('_', ' ')}" for key in keys if counts[key])
    quality = f", {counts['poor_fits']} poor fits" if counts["poor_fits"] else ""
    quality += "" if math.isnan(snr_db) else f", SNR {snr_db:.1f} dB"
    quality += "".join(f", {each}" for each in describe_conditions(counts["conditions"]))
    missing = f", {counts['missing_frames']} never came" if counts["missing_frames"] else ""
    if lost := counts.get("undelivered"):
        missing += f", {lost} or more estimates lost to a stalled consumer"
    held_back = ", ".join(
        f"user {each['user']} (1 frame in {each['frames_per_estimate']:g}"
        f"{', with less work' if each['max_work'] else ''})"
        for each in counts["held_back"][:_NAMED_USERS]
    )
    more = len(counts["held_back"]) - _NAMED_USERS
    held_back = held_back and f"held back: {held_back}{f' and {more} more' * (more > 0)}; "
    return (
        f"{counts['estimates']} estimates{quality}, "
        f"{counts['dropped_frames']} frames dropped{missing}; {held_back}"
        f"slots: {counts['received']} received, {counts['used']} used{others}"
    )


class Status:
    """Words go to standard error: in place on a terminal, else a line when something changed."""

    def __init__(self, period_s: float, as_json: bool) -> None:
        self._period_s, self._as_json = period_s, as_json
        self._shown_at, self._shown = time.monotonic(), {"estimates": 0, "received": 0}

    @property
    def is_due(self) -> bool:
        return 0 < self._period_s <= time.monotonic() - self._shown_at

    def update(self, counts: dict[str, Any], final: bool = False) -> None:
        elapsed = time.monotonic() - self._shown_at
        if not (final or self.is_due):
            return
        rate = (counts["estimates"] - self._shown["estimates"]) / max(elapsed, 1e-9)
        if self._as_json:
            extras = {"time": time.time(), "estimates_per_s": round(rate, 2), "final": final}
            print(json.dumps(counts | extras), flush=True)
        text = _in_words(counts) if final else f"{rate:.0f}/s, {_in_words(counts)}"
        if sys.stderr.isatty():
            # No wrapping while it is live: a wrapped line could not be overwritten.
            line = f"{text}\n" if final else f"\033[?7l{text}\033[?7h"
            print(f"\r\033[K{line}", end="", file=sys.stderr, flush=True)
        elif final or counts["received"] != self._shown["received"]:
            print(f"nfbpd: {text}", file=sys.stderr, flush=True)
        self._shown_at, self._shown = time.monotonic(), counts
