"""The owner of a frame's observations, and of what the paths leave of them."""

import numpy as np

from ...kernels.frames.slots import multiply_slots
from ...kernels.linalg.products import energy
from ...kernels.runtime.layout import aligned
from ...kernels.runtime.wide import whole_lanes
from ...model.whitening import Whitened, Whitener
from ...util.copying import copy_into


class Residual:
    """At all times, `values` = `observed` - the sensed paths. Both are (M, rows).

    There are two writers. `PathSet` changes `values` when a path changes. The methods of this class
    change the observations, and both arrays by the same amount. All other code only reads.

    Attributes:
        observed: the whitened frame, with its slots aligned and its noise reweighted.
        removed: what reweighting has taken off the frame; None while there is none.
        whitener, sensing, colour, scale, sounded: as in `Whitened`.
    """

    def __init__(self, whitener: Whitener, observed: np.ndarray) -> None:
        """`observed` is the buffer into which frames are whitened."""
        self.observed, self.values = observed, whitener.new_buffer()
        self.sensing, self.colour, self.scale = whitener.sensing, np.ones(len(observed), "f4"), 1.0
        self.whitener = whitener
        self.sounded: np.ndarray | None = None
        self.removed: np.ndarray | None = None
        shape = len(observed), whole_lanes(whitener.config.num_antennas)
        self._back_projection, self._is_projected = aligned(shape, np.complex64), False

    def following(self, frame: Whitened) -> Whitened:
        """With the last frame's `sensing` if its own equals that.

        Work is reused while it stays the same object. For a replay to be exact, that may depend
        only on this user's frames.
        """
        is_rebuilt = frame.sensing is not self.sensing and frame.sensing.equals(self.sensing)
        return frame._replace(sensing=self.sensing) if is_rebuilt else frame

    def begin(self, frame: Whitened) -> None:
        """Start a frame, with no path yet."""
        assert frame.values is self.observed
        self.sensing, self.colour, self.scale = frame.sensing, frame.colour, frame.scale
        self.whitener, self.removed = frame.whitener, None
        self.sounded = frame.sounded
        self.restart()

    def restart(self) -> None:
        """Give back all paths."""
        self._is_projected = False
        copy_into(self.values, self.observed)

    @property
    def energy(self) -> float:
        return energy(self.values)

    @property
    def model(self) -> np.ndarray:
        """The sensed paths."""
        return self.observed - self.values

    @property
    def unweighted(self) -> np.ndarray:
        """What the paths leave of the frame before reweighting."""
        return self.values if self.removed is None else self.values + self.removed

    @property
    def heard(self) -> np.ndarray:
        """`unweighted`, but zero in the hops that a slot does not sound."""
        if self.sounded is None:
            return self.unweighted
        return self.unweighted * self.sounded.repeat(self.sensing.live.shape[1], axis=1)

    @property
    def coverage(self) -> float:
        """The share of the pilots that a slot sounds, on average."""
        cells = self.sensing.num_pilots * self.sensing.num_slots
        return 1.0 if self.sounded is None else np.count_nonzero(self.sounded) / cells

    @property
    def back_projection(self) -> np.ndarray:
        """(M, whole lanes): A^H `values`, as they were when first asked for after `invalidate`."""
        if not self._is_projected:
            self.sensing.adjoint.apply(self.values, self._back_projection)
            self._is_projected = True
        return self._back_projection

    def invalidate(self) -> None:
        self._is_projected = False

    def multiply_slots(self, factors: np.ndarray, strides: np.ndarray | None = None) -> None:
        """Multiply the observations by a factor for each slot, or for each row.

        From each pilot to the next, the factors are multiplied by their `strides`.
        """
        strides = np.ones(len(factors), complex) if strides is None else strides
        comb = self.whitener.comb.indices(len(self.values))
        if self.removed is not None:
            multiply_slots(factors.astype(complex), strides, comb, self.removed, 0 * self.removed)
        multiply_slots(factors.astype(complex), strides, comb, self.observed, self.values)

    def reweight(self, weighted: np.ndarray) -> float:
        """Put a weighted version of `unweighted` in place of `values`; return the energy moved."""
        moved, self.removed = energy(weighted - self.values), self.unweighted - weighted
        self.observed -= self.values
        self.observed += weighted
        self.values[:] = weighted
        return moved
