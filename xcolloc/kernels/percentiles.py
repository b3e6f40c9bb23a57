"""The mean, spread and two percentiles of many short series, without sorting them."""

from collections.abc import Callable

import numpy as np

from xcolloc.kernels.compiling import compiled_once


def describe(replicates: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Mean, standard deviation and both bounds of the last axis, in its place.

    ``lower`` and ``upper`` are the shares of replicates to leave beyond each bound. NaN is left
    out. Infinities count in the bounds, but not in the mean and standard deviation. The
    percentile ``p`` of ``n`` values lies at rank ``p (n + 1)``, as in NumPy's "weibull" method.
    """
    described = np.empty((*replicates.shape[:-1], 4))
    if replicates.dtype != np.float64 or replicates.strides[-1] != 8:
        replicates = np.ascontiguousarray(replicates, np.float64)
    with np.errstate(all="ignore"):
        _kernel()(replicates, lower, upper, described)
    return described


@compiled_once
def _kernel() -> Callable[..., None]:
    import numba

    from xcolloc.kernels.vector_loops import at_most, trailing_zeros

    @numba.njit(error_model="numpy")
    def split(x: np.ndarray, start: int, stop: int, pivot: float, equal: bool) -> int:
        """Move the values under the pivot (or equal to it) to the front, without branching."""
        front = start
        for i in range(start, stop):
            value = x[np.uint64(i)]
            x[np.uint64(i)] = x[np.uint64(front)]
            x[np.uint64(front)] = value
            front += (value < pivot) | (equal & (value == pivot))
        return front

    @numba.njit(error_model="numpy")
    def at_rank(x: np.ndarray, size: int, rank: float) -> float:
        """Interpolate between the two values around a rank, counted from 0 (quickselect)."""
        above = int(np.ceil(rank))
        start, stop = 0, size
        while True:
            pivot = x[(start + stop) // 2]
            under = split(x, start, stop, pivot, False)
            if above < under:
                stop = under
                continue
            start = split(x, under, stop, pivot, True)
            if above < start:
                break
        if above == rank:
            return pivot
        below = -np.inf
        for i in range(above):
            below = max(below, x[i])
        if below == pivot or below == -np.inf:
            return below
        return below + (pivot - below) * (rank - (above - 1))

    @numba.njit(error_model="numpy", fastmath={"reassoc"})
    def moments(x: np.ndarray) -> tuple[int, int, float, float]:
        present, finite, total, squares = 0, 0, 0.0, 0.0
        for i in range(len(x)):
            present += x[i] == x[i]
            finite += abs(x[i]) < np.inf
            total += x[i] if abs(x[i]) < np.inf else 0.0
        mean = total / finite
        for i in range(len(x)):
            squares += (x[i] - mean) ** 2 if abs(x[i]) < np.inf else 0.0
        return present, finite, mean, np.sqrt(squares / (finite - 1)) if finite > 1 else np.nan

    @numba.njit(error_model="numpy")
    def gather(x: np.ndarray, sign: float, limit: float, into: np.ndarray) -> int:
        """Copy the values of ``sign * x`` that are at most the limit."""
        count, whole = 0, len(x) - len(x) % 64
        for first in range(0, whole, 64):
            bits = at_most(x, first, sign, limit)
            while bits:
                into[np.uint64(count)] = sign * x[np.uint64(first) + trailing_zeros(bits)]
                count, bits = count + 1, bits & (bits - np.uint64(1))
        for i in range(whole, len(x)):
            into[np.uint64(count)] = sign * x[i]
            count += sign * x[i] <= limit
        return count

    @numba.guvectorize(["void(f8[::1], f8, f8, f8[::1])"], "(r),(),(),(s)", writable_args=(3,))
    def describe(x: np.ndarray, lower: float, upper: float, out: np.ndarray) -> None:
        present, finite, mean, spread = moments(x)
        out[0], out[1], out[2], out[3] = mean, spread, np.nan, np.nan
        if present < 2 or lower != lower or upper != upper:
            return
        if spread == 0 and finite == len(x):
            out[2], out[3] = x[0], x[0]
            return
        tail = np.empty(len(x) + 1)
        for side in range(2):
            sign = -1.0 if side else 1.0
            rank = min(max((upper if side else lower) * (present + 1) - 1, 0.0), present - 1.0)
            # The bound is nearly always among the few values far from the mean.
            for limit in (sign * mean - 1.8 * spread, sign * mean - 1.3 * spread, np.inf):
                size = gather(x, sign, limit, tail)
                if size >= rank + 1:
                    break
            out[2 + side] = sign * at_rank(tail, size, rank)

    return describe
