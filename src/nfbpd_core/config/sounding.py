"""A config with SRS resources: its pattern, and the plain config of each of its users."""

import dataclasses
import functools
from typing import TypeVar

from ..nr.carrier import make_carrier
from ..nr.pattern import Pattern, make_pattern
from ..nr.resource import make_resources
from ..util import checks, limits
from .keys import KEYS, Keys

Config = TypeVar("Config", bound=Keys)

_MOST_BLOCKS = 275
_EARLY = 1 / 4  # of the delays that a comb tells apart: so many count as before the symbol's time
# The standard or the resources settle these.
_SETTLED = (
    "pilots",
    "guard_subcarriers",
    "dc_subcarriers",
    "pilot_comb",
    "cyclic_prefix",
    "data_symbols",
    "timing",
    "dwell_samples",
    "subcarrier_grid",
)


def check_sounding(config: Keys) -> None:
    """Check `srs` and `nr_resource_blocks`, and set `num_users`."""
    object.__setattr__(config, "srs", make_resources(config.srs))
    if not config.srs:
        if config.nr_resource_blocks is not None:
            raise ValueError("nr_resource_blocks needs an [[srs]] table")
        return
    if config.nr_resource_blocks is None:
        raise ValueError("srs needs nr_resource_blocks, the width of the carrier")
    blocks = checks.whole("nr_resource_blocks", config.nr_resource_blocks, 4, _MOST_BLOCKS)
    object.__setattr__(config, "nr_resource_blocks", blocks)
    for name in _SETTLED:
        if getattr(config, name) != KEYS[name].default:
            raise ValueError(f"{name} does not apply with srs; leave it out")
    ports = sum(each.ports for each in config.srs)
    if ports > limits.MAX_USERS:
        raise ValueError(f"srs has {ports} ports, over the limit of {limits.MAX_USERS} users")
    if config.num_users not in (1, ports):
        raise ValueError(
            f"num_users is {config.num_users}, but each port of srs is a user, which makes {ports}"
        )
    object.__setattr__(config, "num_users", ports)
    pattern_of(config)


def pattern_of(config: Keys) -> Pattern:
    assert config.nr_resource_blocks
    sizes = config.num_subcarriers, config.bandwidth_hz, config.nr_resource_blocks
    return make_pattern(make_carrier(*sizes, config.carrier_hz), config.srs)


def user_config(config: Config, user: int) -> Config:
    """One user's slots, described by guards and a comb. Without SRS, all users' are alike."""
    return _sounded_config(config, user % config.num_users) if config.srs else config


@functools.lru_cache(maxsize=4 * limits.MAX_USERS)
def _sounded_config(config: Config, user: int) -> Config:
    pattern, count = pattern_of(config), config.num_subcarriers
    own, lowest = pattern.users[user], pattern.carrier.lowest
    resource = config.srs[own.handset]
    return dataclasses.replace(
        config,
        srs=(),
        nr_resource_blocks=None,
        num_users=1,
        switch_start_sample=None,
        guard_subcarriers=(lowest + resource.band.start, count - lowest - resource.band.stop),
        pilot_comb=resource.comb,
        pilot_comb_offset=(lowest + own.offset) % resource.comb,
        min_delay_s=config.min_delay_s or -_EARLY * count / resource.comb / config.bandwidth_hz,
        correct_slot_timing=True,
        srs_hops=resource.hops,
    )
