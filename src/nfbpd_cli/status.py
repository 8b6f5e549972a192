"""The receiver's counters, as a status line and as JSON lines."""

import json
import math
import sys
import time
from typing import Any

from .tables import describe_conditions

_SKIPS = ("duplicate", "late", "not_finite", "too_few", "over_user_limit")


def account(source: dict[str, Any], estimator: dict[str, Any]) -> dict[str, Any]:
    """Every message received is in exactly one of the counts from `used` to `pending`."""
    in_between = source["passed"] - estimator["slots"]
    return {
        "received": source["received"],
        "used": estimator["used"],
        "malformed": sum(source["malformed"].values()),
        **{reason: estimator["skipped"].get(reason, 0) for reason in _SKIPS},
        "dropped": source["dropped"] + estimator["dropped"],
        "pending": source["queued"] + in_between + estimator["held"],
        "malformed_by_reason": source["malformed"],
        "estimates": estimator["estimates"],
        "partial_estimates": estimator["partial"],
        "poor_fits": estimator["poor_fit"],
        "dropped_frames": source["dropped_frames"] + estimator["dropped_frames"],
        "missing_frames": source["missing_frames"],
        "snr_db": round(estimator["snr_db"], 2) if math.isfinite(estimator["snr_db"]) else None,
        "conditions": estimator["conditions"],
    }


def _in_words(counts: dict[str, Any]) -> str:
    keys = ("malformed", *_SKIPS, "dropped", "pending")
    others = "".join(f", {counts[key]} {key.replace('_', ' ')}" for key in keys if counts[key])
    quality = f", {counts['poor_fits']} poor fits" if counts["poor_fits"] else ""
    quality += "" if counts["snr_db"] is None else f", SNR {counts['snr_db']:.1f} dB"
    quality += "".join(f", {each}" for each in describe_conditions(counts["conditions"]))
    missing = f", {counts['missing_frames']} never came" if counts["missing_frames"] else ""
    return (
        f"{counts['estimates']} estimates{quality}, "
        f"{counts['dropped_frames']} frames dropped{missing}; "
        f"slots: {counts['received']} received, {counts['used']} used{others}"
    )


class Status:
    """Words go to standard error: in place on a terminal, else a line when something changed."""

    def __init__(self, period_s: float, as_json: bool) -> None:
        self._period_s, self._as_json = period_s, as_json
        self._shown_at, self._shown = time.monotonic(), {"estimates": 0, "received": 0}

    def update(self, counts: dict[str, Any], final: bool = False) -> None:
        elapsed = time.monotonic() - self._shown_at
        if not final and (not self._period_s or elapsed < self._period_s):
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
