"""What does not change from frame to frame."""

from ...config import follows_slots
from ...model.whitening import Whitener
from ..noise_level import Taps
from .diffuse.kalman import FilterTables
from .diffuse.oamp import Diffuse
from .paths.allocation import make_geometry
from .paths.frequency_basis import FrequencyBasis
from .paths.nodes import make_nodes
from .paths.windows import Windows
from .search.detection import Detector
from .search.powers import PowerSearch
from .search.scanner import ScanTables


class Tables:
    """Read-only, so all users and threads share it."""

    def __init__(self, whitener: Whitener) -> None:
        self.whitener = whitener
        self.scan = ScanTables(whitener)
        self.basis = FrequencyBasis(whitener)
        self.taps = Taps(whitener)
        self.geometry = make_geometry(whitener, self.scan.lobes)
        self.nodes = make_nodes(whitener)
        self.windows = Windows(whitener.array)
        self.detector = Detector(self.scan, self.basis)
        self.powers = PowerSearch(whitener, self.scan) if follows_slots(whitener.config) else None
        self.diffuse = Diffuse(whitener)
        self.filter = FilterTables(whitener)
