"""Text that several commands print."""

import math

from nfbpd_core import Estimate
from nfbpd_core.metrics import total_power

_MAX_ROWS, _MAX_RANGES = 12, 4


def _metres(distance_m: float) -> str:
    return f"{distance_m:.{1 if distance_m >= 1 else 3}f}"


def path_table(estimate: Estimate) -> list[str]:
    if not estimate.paths:
        return []
    listed = sum(path.power for path in estimate.paths)
    whole = max(listed, total_power(estimate.channel) / max(estimate.channel.size, 1))
    upward = not math.isnan(estimate.paths[0].elevation_rad)
    angles = f"{'azimuth (deg)':>15}{'elevation (deg)':>17}" if upward else f"{'angle (deg)':>13}"
    lines = [f"{angles}{'distance (m)':>14}{'delay (ns)':>12}{'share':>9}"]
    has_doppler = any(path.turn_rad for path in estimate.paths[:_MAX_ROWS])
    if has_doppler:
        lines[0] += f"{'Doppler (deg/slot)':>20}"
    for path in estimate.paths[:_MAX_ROWS]:
        angle, elevation = math.degrees(path.angle_rad), math.degrees(path.elevation_rad)
        angles = f"{angle:15.2f}{elevation:17.2f}" if upward else f"{angle:13.2f}"
        lines.append(
            f"{angles}{_metres(path.distance_m):>14}"
            f"{1e9 * path.delay_s:12.3f}{path.power / whole:9.2%}"
            + f"{math.degrees(path.turn_rad):20.2f}"
            * has_doppler
        )
    if len(estimate.paths) > _MAX_ROWS:
        lines.append(f"  and {len(estimate.paths) - _MAX_ROWS} weaker paths")
    # Scripts read the rows as numbers, so the intervals have a line of their own.
    spans = [path.distance_range_m for path in estimate.paths[:_MAX_RANGES]]
    if any(nearest for nearest, _ in spans):
        texts = (" to ".join(map(_metres, each)) for each in spans)
        lines.append(f"  95% intervals of the first distances: {', '.join(texts)} m")
    return lines
