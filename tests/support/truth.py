"""Estimated paths against the true ones."""

import math


def later_s(config, path, truth):
    return math.remainder(
        path.delay_s - truth.delay_s, config.num_subcarriers / config.bandwidth_hz
    )


def pairs(config, found, true_paths):
    """Each true path with the nearest estimated one, if that is within a beam and a tap."""

    def apart(path, truth):
        aside = abs(math.sin(path.angle_rad) - math.sin(truth.angle_rad))
        aside += (
            0 if math.isnan(path.elevation_rad) else abs(path.elevation_rad - truth.elevation_rad)
        )
        taps = abs(later_s(config, path, truth)) * config.bandwidth_hz
        return math.hypot(aside * config.aperture_m / config.wavelength_m, taps)

    for truth in true_paths:
        if near := [path for path in found if apart(path, truth) < 1]:
            yield min(near, key=lambda path: apart(path, truth)), truth


def covered(config, path, truth):
    """Whether the 95% intervals hold the azimuth, the elevation, the delay and the distance."""
    nearest, furthest = path.distance_range_m
    ratios = (
        (path.angle_rad - truth.angle_rad) / path.angle_sd_rad,
        (path.elevation_rad - truth.elevation_rad) / path.elevation_sd_rad,
        later_s(config, path, truth) / path.delay_sd_s,
    )
    hits = [math.nan if math.isnan(each) else abs(each) <= 1.96 for each in ratios]
    return [*hits, nearest <= truth.distance_m <= furthest]
