"""From a ZMQ block's parameters to its end of a link."""

from collections.abc import Sequence
from typing import Any

from nfbpd_core import SystemConfig
from nfbpd_core.config import check_config
from nfbpd_core.model.combiner_set import CombinerSet
from nfbpd_core.stream import wire
from nfbpd_core.stream.curve import make_curve
from nfbpd_core.stream.sockets import Endpoint
from nfbpd_core.util import checks

from .system import as_combiner


def make_link(
    config: SystemConfig,
    combiner: Any,
    address: str,
    bind: bool,
    lossless: bool,
    curve_key: str,
    curve_peers: Sequence[str],
) -> tuple[Endpoint, wire.Codec]:
    check_config(config)
    curve = make_curve(curve_key, curve_peers)
    endpoint = Endpoint(
        address, checks.flag("bind", bind), checks.flag("lossless", lossless), curve
    )
    known = None if combiner is None else CombinerSet(config, as_combiner(config, combiner))
    return endpoint, wire.Codec(config, known)
