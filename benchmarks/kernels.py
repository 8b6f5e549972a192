"""What our own matrix product, FFT and Cholesky factorisation gain over BLAS and scipy."""

import common
import numpy as np
import scipy.fft
from helpers import TABLE_2, gaussian
from scipy.linalg import blas, lapack

from nfbpd_core import random_combiner
from nfbpd_core.kernels.linalg.fft import plan_fft, transform
from nfbpd_core.kernels.linalg.products import CHUNK, apply_matrix
from nfbpd_core.kernels.runtime.jit import kernel
from nfbpd_core.kernels.runtime.lanes import LANES
from nfbpd_core.kernels.runtime.layout import aligned, complex_lanes, packed, to_lanes
from nfbpd_core.methods.refined.diffuse.covariance import Covariances, sensed_beams

REPEATS = 200


@kernel
def transform_each(plan, blocks, scratch):
    for block in blocks:
        transform(plan, block, scratch)


def speed_up(ours, theirs):
    """The median ratio of times, taken in turn so that the host's drift cancels."""
    ours()
    return np.median([common.seconds(theirs) / common.seconds(ours) for _ in range(REPEATS)])


def product(count, matrix):
    """Against a complex64 product, and for a real matrix also a float32 one of split rows."""
    (inner, columns), ours = matrix.shape, packed(matrix)
    values = gaussian(0, count, inner).astype(np.complex64)
    out, theirs = aligned((count, columns), np.complex64), matrix.astype(np.complex64)
    scratch = aligned((2 * CHUNK, inner)), aligned((4 * CHUNK * columns,))
    real = np.ascontiguousarray(matrix.real, np.float32)

    def own():
        apply_matrix(ours, values, *scratch, out)

    def split():
        out.real, out.imag = np.split(np.concatenate([values.real, values.imag]) @ real, 2)

    gains = [speed_up(own, lambda: np.matmul(values, theirs, out=out))]
    return gains + [speed_up(own, split)] * np.isrealobj(matrix)


def fft(length, count):
    """Each side has its best layout. Ours leaves the bins in digit-reversed order."""
    values = gaussian(0, count, length).astype(np.complex64) * 0  # repeats would overflow
    blocks = to_lanes(values.reshape(-1, LANES, length).transpose(0, 2, 1))[:, :, 0].copy()
    plan, scratch = plan_fft(length), complex_lanes(length)
    return speed_up(
        lambda: transform_each(plan, blocks, scratch),
        lambda: scipy.fft.fft(values, overwrite_x=True),
    )


def cholesky(taps, rows, beams):
    """Each tap's B diag(v) B^H + I, its factor's inverse, and the diagonal of B^H S^-1 B."""
    sensed = gaussian(0, beams, rows).astype(np.complex64)
    variances = np.abs(gaussian(1, taps, beams)).astype(np.float32)
    ours, identity = sensed_beams(sensed), np.eye(rows, dtype=np.complex64)

    def loop():
        for roots in np.sqrt(variances):
            covariance = blas.cherk(1, sensed.T * roots, 1, identity, lower=1)
            factor = lapack.cpotrf(covariance, lower=1, overwrite_a=1)[0]
            inverse = lapack.ctrtri(factor, lower=1, overwrite_c=1)[0]
            white = blas.ctrmm(1, inverse, sensed.T, lower=1).T.view(np.float32)
            np.einsum("br,br->b", white, white)

    return speed_up(lambda: Covariances(ours, variances, np.ones(taps)), loop)


if __name__ == "__main__":
    common.print_machine()
    signs = random_combiner(TABLE_2).reshape(-1, TABLE_2.num_antennas).real.T
    print(f"{'times as fast as':44}{'cgemm':>8}{'sgemm':>8}")
    for name, matrix in (("real", signs), ("complex", gaussian(1, *signs.shape))):
        for count in (8, 24, 256):
            gains = "".join(f"{each:8.1f}" for each in product(count, matrix))
            print(f"{f'{count} rows times a {name} 256 x 128 combiner':44}{gains}")
    for length, count in ((32, 1024), (256, 512), (100, 512)):
        print(f"{count} FFTs of {length} points: {fft(length, count):.1f} times as fast as scipy")
    for rows in (16, 32, 64):
        gain = cholesky(32, rows, 128)
        print(f"32 covariances of {rows} rows from 128 beams: {gain:.1f} times as fast as LAPACK")
