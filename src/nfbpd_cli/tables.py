"""Text that several commands print."""

import math

from nfbpd_core import Estimate

_MAX_ROWS = 12


def path_table(estimate: Estimate) -> list[str]:
    if not estimate.paths:
        return []
    whole = sum(path.power for path in estimate.paths)
    lines = [f"{'angle (deg)':>13}{'distance (m)':>14}{'delay (ns)':>12}{'share':>9}"]
    lines += [
        f"{math.degrees(path.angle_rad):13.2f}{path.distance_m:14.1f}"
        f"{1e9 * path.delay_s:12.3f}{path.power / whole:9.2%}"
        for path in estimate.paths[:_MAX_ROWS]
    ]
    if len(estimate.paths) > _MAX_ROWS:
        lines.append(f"  and {len(estimate.paths) - _MAX_ROWS} weaker paths")
    return lines
