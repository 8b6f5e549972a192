"""The verdict on a run, as text, JSON, JUnit XML and a plot."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from nfbpd_core.files.plots import new_figure, plain, save_figure
from nfbpd_core.metrics import decibels

from .bench import Outcome, Run


class Limits(NamedTuple):
    """None is no limit."""

    nmse_db: float | None
    loss: float | None
    latency_ms: float | None


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _nmse_db(outcomes: list[Outcome]) -> float:
    ratios = [each.nmse for each in outcomes if each.nmse is not None]
    return decibels(max(float(np.mean(ratios)), 1e-30)) if ratios else math.nan


def judge(run: Run, limits: Limits, source: str, snr_db: float) -> dict[str, Any]:
    outcomes = run.outcomes
    latencies = [1e3 * each.latency_s for each in outcomes if each.latency_s is not None]
    median, worst = np.percentile(latencies or [math.nan], [50, 99]).tolist()
    nmse_db, loss = _nmse_db(outcomes), 1 - len(latencies) / len(outcomes)
    silent = (
        "the device sent no estimate before the timeout; check its addresses, config and --lossless"
    )
    checks: list[dict[str, Any]] = [
        {
            "name": "response",
            "passed": bool(latencies),
            "message": "the device answers" if latencies else silent,
        }
    ]
    for name, value, limit, text in (
        ("nmse", nmse_db, limits.nmse_db, "NMSE {:.1f} dB"),
        ("loss", loss, limits.loss, "{:.2%} of frames lost"),
        ("latency", worst, limits.latency_ms, "p99 latency {:.1f} ms"),
    ):
        passed = math.isfinite(value) and (limit is None or value <= limit + 1e-12)
        bound = "no limit" if limit is None else f"limit {limit:g}"
        checks.append(
            {"name": name, "passed": passed, "message": f"{text.format(value)} ({bound})"}
        )
    not_judged = sum(each.latency_s is not None and each.nmse is None for each in outcomes)
    empty = max((each.empty_subcarriers for each in outcomes if each.nmse is not None), default=0)
    left_out = [f"{not_judged} frames"] * bool(not_judged) + [f"up to {empty} subcarriers"] * bool(
        empty
    )
    if left_out:
        checks[1]["message"] += f"; {' and '.join(left_out)} of zeros are not judged"
    return {
        "format": 1,
        "passed": all(check["passed"] for check in checks),
        "source": source,
        "snr_db": _finite(snr_db),
        "nmse_db": _finite(nmse_db),
        "nmse_db_by_user": {
            str(user): _finite(_nmse_db([each for each in outcomes if each.user == user]))
            for user in sorted({each.user for each in outcomes})
        },
        "frames_expected": len(outcomes),
        "frames_received": len(latencies),
        "frames_not_judged": not_judged,
        "subcarriers_not_judged": empty,
        "loss": loss,
        "latency_ms": {"p50": _finite(median), "p99": _finite(worst)},
        "ignored_messages": dict(run.ignored),
        "limits": limits._asdict(),
        "checks": checks,
        "hint": None,
        "frames": [
            {
                "user": each.user,
                "frame": each.frame,
                "nmse_db": _finite(_nmse_db([each])),
                "latency_ms": None if each.latency_s is None else 1e3 * each.latency_s,
            }
            for each in outcomes
        ],
    }


def write_json(path: Path, report: dict[str, Any]) -> None:
    path.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n")


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)


def write_junit(path: Path, report: dict[str, Any]) -> None:
    checks, root = report["checks"], ElementTree.Element("testsuites")
    counts = {
        "tests": str(len(checks)),
        "failures": str(sum(not each["passed"] for each in checks)),
    }
    suite = ElementTree.SubElement(
        root, "testsuite", counts, name=_printable(f"nfbpd hil {report['source']}")
    )
    for check in checks:
        case = ElementTree.SubElement(suite, "testcase", classname="nfbpd.hil", name=check["name"])
        if not check["passed"]:
            ElementTree.SubElement(case, "failure", message=check["message"]).text = report["hint"]
        ElementTree.SubElement(case, "system-out").text = check["message"]
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, "utf-8", xml_declaration=True)


def write_plot(path: Path, report: dict[str, Any]) -> None:
    figure, frames = new_figure(8, 5.5), report["frames"]
    figure.suptitle(
        plain(_printable(f"{'PASS' if report['passed'] else 'FAIL'}: {report['source']}"))
    )
    panels = figure.subplots(2, sharex=True)
    lost = sorted({each["frame"] for each in frames if each["latency_ms"] is None})
    for axes, key, label in zip(
        panels, ("nmse_db", "latency_ms"), ("NMSE (dB)", "Latency (ms)"), strict=True
    ):
        for user in report["nmse_db_by_user"]:
            own = [(each["frame"], each[key]) for each in frames if each["user"] == int(user)]
            axes.plot(*np.array(own, float).T, ".-", linewidth=0.8, label=f"user {user}")
        if report["limits"][key] is not None:
            axes.axhline(report["limits"][key], color="black", linestyle="--", label="limit")
        if lost:
            along_bottom = axes.get_xaxis_transform()
            axes.plot(lost, [0.03] * len(lost), "rx", transform=along_bottom, label="lost")
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    panels[0].legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[1].set(xlabel="Frame", ylim=(0, None))
    panels[1].locator_params(axis="x", integer=True)
    save_figure(figure, path)
