"""The compiled inner loops of the moments reduction.

Each adds samples to the running sums of up to ``WIDTH`` cells, in float64. A cell's first
complete sample becomes its origin, and all sums are of differences from it. That sample lies
within ``sqrt(n)`` standard deviations of the mean, so large means cost no precision, and a
constant series has a variance of exactly zero.

The sums are one flat array. Rows of ``STRIDE`` numbers hold the count, the sum of each column,
the sum of each product of two covarying columns, and the origin of each column. The stride is a
constant so that the compiler can prove that rows do not overlap, and vectorise.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from xcolloc.kernels.compiling import compiled_once
from xcolloc.kernels.moments import Layout

WIDTH = 4096
STRIDE = WIDTH + 24  # not a multiple of the page size, which would make rows evict each other
MOST_UNROLLED_COLUMNS = 8
_FEWEST_CELLS_IN_A_ROW = 4


class RunningSums:
    """The sums of up to ``WIDTH`` cells.

    ``tuned`` selects loops written out for this number and type of columns. They run near memory
    speed but take a second or two to compile, which only a large input repays.
    """

    def __init__(self, layout: Layout, cells: int, tuned: bool) -> None:
        if cells > WIDTH:
            raise ValueError(f"at most {WIDTH} cells fit in one set of sums, not {cells}")
        self.layout = layout
        self.cells = cells
        self.tuned = tuned and layout.columns <= MOST_UNROLLED_COLUMNS
        size = (layout.size + layout.columns) * STRIDE
        padded = np.zeros(size + 8)
        start = -padded.ctypes.data % 64 // 8  # on a cache line, so that no vector straddles two
        self.sums = padded[start : start + size]

    def add(self, columns: Sequence[np.ndarray], first_cell: int = 0) -> None:
        """Add the samples, shaped (steps, cells), at which every column is finite."""
        if not self.tuned:
            self._add_generally(columns, first_cell)
            return
        by_series = runs_along_time(columns[0])
        dense = [_dense(column.T if by_series else column) for column in columns]
        types = tuple(column.dtype.name for column in dense)
        _tuned_kernel(self.layout, types, by_series)(*dense, self.sums[first_cell:])

    def _add_generally(self, columns: Sequence[np.ndarray], first_cell: int) -> None:
        layout = self.layout
        x = np.array(columns, np.float64, order="C")
        rows = self.sums.reshape(-1, STRIDE)[:, first_cell : first_cell + x.shape[2]]
        complete: Any = np.isfinite(x).all(axis=0)
        fresh = np.flatnonzero(rows[0] == 0)
        rows[layout.size :, fresh] = x[:, complete[:, fresh].argmax(axis=0), fresh]
        x -= rows[layout.size :, None]
        np.copyto(x, 0.0, where=~complete)
        rows[0] += complete.sum(axis=0)
        rows[layout.means] += x.sum(axis=1)
        if layout.covarying:
            products = np.zeros((layout.size - layout.means.stop, x.shape[2]))
            _general_kernel()(x[: layout.covarying], products)
            rows[layout.means.stop : layout.size] += products

    def take_moments(self) -> np.ndarray:
        """Return the packed moments, shaped (size, cells), and start again from nothing."""
        layout = self.layout
        rows = self.sums.reshape(-1, STRIDE)[:, : self.cells]
        moments = rows[: layout.size].copy()
        totals = rows[layout.means]
        shift = totals / np.maximum(rows[0], 1)
        for row, (i, j) in layout.pairs():
            moments[row] -= totals[i] * shift[j]
        moments[layout.means] = np.where(rows[0] > 0, rows[layout.size :] + shift, 0)
        rows[...] = 0
        return moments


def runs_along_time(column: np.ndarray) -> bool:
    """Whether a (steps, cells) array is best walked one series at a time."""
    if column.shape[1] < _FEWEST_CELLS_IN_A_ROW:
        return True
    return column.shape[0] > 1 and column.strides[0] == column.itemsize


def is_dense(column: np.ndarray) -> bool:
    """Whether the tuned loops can read the rows of this 2-D array in place."""
    return (
        column.dtype in (np.float32, np.float64)
        and column.flags.aligned
        and column.strides[1] == column.itemsize
    )


def _dense(column: np.ndarray) -> np.ndarray:
    if is_dense(column):
        return column
    return np.array(column, np.float32 if column.dtype == np.float32 else np.float64, order="C")


@compiled_once
def _general_kernel() -> Callable[..., None]:
    import numba

    # Both arrays are contiguous, as ``RunningSums`` makes them.
    @numba.guvectorize(["void(f8[:, :, ::1], f8[:, ::1])"], "(k,t,c),(p,c)", writable_args=(1,))
    def add(x: np.ndarray, products: np.ndarray) -> None:
        row = 0
        for i in range(len(x)):
            for j in range(i + 1):
                for t in range(x.shape[1]):
                    for c in range(x.shape[2]):
                        products[row, c] += x[i, t, c] * x[j, t, c]
                row += 1

    return add


@compiled_once
def _tuned_kernel(layout: Layout, types: tuple[str, ...], by_series: bool) -> Callable[..., None]:
    import numba

    @numba.extending.intrinsic
    def dense(context: Any, row: Any) -> Any:
        """Tell the compiler that a row is contiguous, which ``_dense`` has made sure of."""

        def unchanged(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            context.nrt.incref(builder, signature.return_type, arguments[0])
            return arguments[0]

        return row.copy(layout="C")(row), unchanged

    scope: dict[str, Any] = {"dense": dense, "zero": np.float32(0), "uint64": np.uint64}
    exec(_by_series(layout) if by_series else _by_rows(layout), scope)
    return numba.guvectorize(
        [f"void({', '.join(f'{name}[:, :]' for name in types)}, float64[::1])"],
        "(a,b)," * len(types) + "(s)",
        writable_args=("sums",),
        fastmath={"contract", "reassoc"} if by_series else {"contract"},
    )(scope["add"])


# What follows writes out the source of the tuned loops, so that every running sum is a local
# variable. Names: x0 a column, r0_1 a row of it, v0 a value, o0 its origin, d0 their difference,
# s0 the count, and s1... the other sums. A value times zero is zero only if it is finite.


def _by_rows(layout: Layout) -> str:
    """Walk along rows of cells, several steps at a time to save loading and storing sums."""
    columns = range(layout.columns)

    def walk(steps: int, start: str, stop: str) -> list[str]:
        body = _load(layout)
        for step in range(steps):
            body += _read(layout, f"r{{i}}_{step}[c]")
            body += [f"o{i} = o{i} if s0 else v{i}" for i in columns]
            body += _accumulate(layout)
        rows = [f"r{i}_{s} = dense(x{i}[t + {s}])" for i in columns for s in range(steps)]
        cells = _nest("for c in range(uint64(x0.shape[1])):", body + _store(layout))
        return _nest(f"for t in range({start}, {stop}, {steps}):", rows + cells)

    steps = 4 if layout.columns <= 3 else 2 if layout.columns <= 6 else 1
    if steps == 1:
        return _function(layout, walk(1, "0", "len(x0)"))
    whole = [f"whole = len(x0) - len(x0) % {steps}"]
    return _function(layout, whole + walk(steps, "0", "whole") + walk(1, "whole", "len(x0)"))


def _by_series(layout: Layout) -> str:
    """Walk along one cell's series at a time."""
    columns = range(layout.columns)
    steps = "for t in range(uint64(x0.shape[1])):"
    read = _read(layout, "r{i}[t]")
    origin = _nest("if complete:", [f"o{i} = v{i}" for i in columns] + ["break"])
    body = [
        *(f"r{i} = dense(x{i}[c])" for i in columns),
        *_load(layout),
        *_nest("if not s0:", _nest(steps, read + origin)),
        *_nest(steps, read + _accumulate(layout)),
        *_store(layout),
    ]
    return _function(layout, _nest("for c in range(uint64(len(x0))):", body))


def _slots(layout: Layout) -> list[tuple[str, str]]:
    names = [f"s{row}" for row in range(layout.size)] + [f"o{i}" for i in range(layout.columns)]
    return [(name, f"sums[c + uint64({row * STRIDE})]") for row, name in enumerate(names)]


def _load(layout: Layout) -> list[str]:
    return [f"{name} = {slot}" for name, slot in _slots(layout)]


def _store(layout: Layout) -> list[str]:
    return [f"{slot} = {name}" for name, slot in _slots(layout)]


def _read(layout: Layout, element: str) -> list[str]:
    columns = range(layout.columns)
    values = [f"v{i} = {element.format(i=i)}" for i in columns]
    return [*values, "complete = zero == " + " + ".join(f"v{i} * zero" for i in columns)]


def _accumulate(layout: Layout) -> list[str]:
    columns = range(layout.columns)
    return [
        *(f"d{i} = v{i} - o{i} if complete else 0.0" for i in columns),
        "s0 += 1.0 if complete else 0.0",
        *(f"s{1 + i} += d{i}" for i in columns),
        *(f"s{row} += d{i} * d{j}" for row, (i, j) in layout.pairs()),
    ]


def _nest(head: str, body: list[str]) -> list[str]:
    return [head, *(f"    {line}" for line in body)]


def _function(layout: Layout, body: list[str]) -> str:
    arguments = ", ".join(f"x{i}" for i in range(layout.columns))
    return "\n".join(_nest(f"def add({arguments}, sums):", body))
