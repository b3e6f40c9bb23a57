"""Least-squares fit of SM2RAIN's capacity, drainage and exponent, one cell after another.

Over the steps where it is positive, the modelled depth is ``capacity * A + drainage * B``: ``A``
is the rise in saturation and ``B`` the time integral of its power. With ``C = dB / d exponent``
these three columns give both the model and its Jacobian, for Gauss-Newton steps within bounds.

This module imports numba, so import it where it is used.
"""

import numba
import numpy as np

from xcolloc.kernels.flags import Flag

MAX_ITERATIONS = 200
_TOLERANCE = 1e-7  # of the relative fall in the sum of squares
_STARTS = 7
_SCAN_STEPS = 2

_TOO_FEW_SAMPLES = int(Flag.too_few_samples)
_CONSTANT = int(Flag.constant)
_NOT_CONVERGED = int(Flag.not_converged)

compiled = numba.njit(nogil=True, error_model="numpy")
# Sums may be reordered, so that they use vector instructions. NaN keeps its meaning.
vectorised = numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})
def raise_to(logs: np.ndarray, exponent: float, powers: np.ndarray) -> None:
    """exp(exponent * logs) for logs <= 0, to 1e-12. Unlike libm's, this loop is vectorised."""
    for i in range(logs.size):
        x = max(exponent * logs[i], -60.0) * (1 / 256)
        y = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320)))
        y = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * y))))
        for _ in range(8):
            y *= y
        powers[i] = y


@vectorised
def _columns(
    steps: np.ndarray,
    logs: np.ndarray,
    powers: np.ndarray,
    capacity: float,
    drainage: float,
    columns: np.ndarray,
) -> None:
    """A, B and C at each step. ``steps`` holds the rise and half the length, or 0 where unused."""
    rise, half = steps[0], steps[1]
    a, b, c = columns[0], columns[1], columns[2]
    for i in range(rise.size):
        before, after = powers[i], powers[i + 1]
        drained = half[i] * (before + after)
        change = half[i] * (before * logs[i] + after * logs[i + 1])
        wet = 1.0 if capacity * rise[i] + drainage * drained > 0 else 0.0
        a[i], b[i], c[i] = wet * rise[i], wet * drained, wet * change


@compiled
def _sum_periods(columns: np.ndarray, spans: np.ndarray, totals: np.ndarray) -> None:
    for period in range(spans.shape[0]):
        a = b = c = 0.0
        for signed in range(spans[period, 0], spans[period, 1]):
            i = np.uint64(signed)
            a += columns[0, i]
            b += columns[1, i]
            c += columns[2, i]
        totals[0, period], totals[1, period], totals[2, period] = a, b, c


@vectorised
def _normal_equations(
    totals: np.ndarray, rain: np.ndarray, capacity: float, drainage: float, out: np.ndarray
) -> float:
    """Products of A, B and C with each other and with the residual; the sum of squares."""
    aa = ab = ac = bb = bc = cc = ar = br = cr = rr = 0.0
    first, second, third = totals[0], totals[1], totals[2]
    for i in range(rain.size):
        a, b, c = first[i], second[i], third[i]
        r = rain[i] - capacity * a - drainage * b
        aa += a * a
        ab += a * b
        ac += a * c
        bb += b * b
        bc += b * c
        cc += c * c
        ar += a * r
        br += b * r
        cr += c * r
        rr += r * r
    out[0, 0], out[0, 1], out[0, 2], out[0, 3] = aa, ab, ac, ar
    out[1, 0], out[1, 1], out[1, 2], out[1, 3] = ab, bb, bc, br
    out[2, 0], out[2, 1], out[2, 2], out[2, 3] = ac, bc, cc, cr
    return rr


@compiled
def _bounded_step(equations: np.ndarray, box: np.ndarray, step: np.ndarray) -> float:
    """Minimise the quadratic inside the box, face by face; return the fall that it predicts."""
    system, trial = np.empty((3, 4)), np.empty(3)
    best = -np.inf
    step[0] = step[1] = step[2] = 0.0
    for face in range(27):
        sides = (face % 3, face // 3 % 3, face // 9)  # free, at the lower end, at the upper end
        for i in range(3):
            for j in range(4):
                system[i, j] = equations[i, j] if sides[i] == 0 else 0.0
            system[i, i] = system[i, i] * (1 + 1e-12) if sides[i] == 0 else 1.0
            if sides[i]:
                system[i, 3] = box[i, sides[i] - 1]
            elif system[i, i] == 0:
                system[i, i] = 1.0
        for i in range(2):
            for below in range(i + 1, 3):
                factor = system[below, i] / system[i, i]
                for j in range(i, 4):
                    system[below, j] -= factor * system[i, j]
        inside = True
        for i in range(2, -1, -1):
            rest = system[i, 3]
            for j in range(i + 1, 3):
                rest -= system[i, j] * trial[j]
            trial[i] = rest / system[i, i]
            inside &= box[i, 0] <= trial[i] <= box[i, 1]
        if not inside:
            continue
        fall, optimal = 0.0, True
        for i in range(3):
            downhill = equations[i, 3]
            for j in range(3):
                downhill -= equations[i, j] * trial[j]
            fall += trial[i] * (equations[i, 3] + downhill)
            if sides[i] and box[i, 0] < box[i, 1]:
                optimal &= downhill <= 0 if sides[i] == 1 else downhill >= 0
        if fall > best:
            best = fall
            step[0], step[1], step[2] = trial[0], trial[1], trial[2]
        if optimal:
            break
    return best


@compiled
def _evaluate_at_powers(
    cell: tuple, capacity: float, drainage: float, equations: np.ndarray
) -> float:
    steps, logs, rain, spans, powers, columns, totals = cell
    _columns(steps, logs, powers, capacity, drainage, columns)
    if spans.size:
        _sum_periods(columns, spans, totals)
    return _normal_equations(totals, rain, capacity, drainage, equations)


@compiled
def _evaluate(
    cell: tuple, capacity: float, drainage: float, exponent: float, equations: np.ndarray
) -> float:
    raise_to(cell[1], exponent, cell[4])
    return _evaluate_at_powers(cell, capacity, drainage, equations)


@compiled
def _descend(cell: tuple, bounds: np.ndarray, point: np.ndarray, max_iterations: int) -> float:
    """Move ``point`` to the nearest minimum; return its sum of squares, or NaN."""
    equations, box, step = np.empty((3, 4)), np.empty((3, 2)), np.empty(3)
    cost = _evaluate(cell, point[0], point[1], point[2], equations)
    for _ in range(max_iterations):
        capacity, drainage, exponent = point[0], point[1], point[2]
        mean_log = equations[1, 2] / equations[1, 1] if equations[1, 1] > 0 else 0.0
        for i in range(3):
            box[i, 0], box[i, 1] = bounds[i, 0] - point[i], bounds[i, 1] - point[i]
            equations[i, 2] *= drainage
        for j in range(4):
            equations[2, j] *= drainage
        box[2, 0], box[2, 1] = max(box[2, 0], -exponent / 2), min(box[2, 1], exponent)
        if _bounded_step(equations, box, step) <= _TOLERANCE * cost:
            return cost
        # Follow the valley along which drainage * s**exponent stays constant.
        bend = mean_log if box[1, 0] < step[1] < box[1, 1] else 0.0
        length, improved = 1.0, False
        while length > 1e-3 and not improved:
            turn = bend * length * step[2]
            point[0] = capacity + length * step[0]
            point[1] = (drainage + length * step[1] + drainage * turn) * np.exp(-turn)
            point[2] = exponent + length * step[2]
            for i in range(3):
                point[i] = min(max(point[i], bounds[i, 0]), bounds[i, 1])
            new_cost = _evaluate(cell, point[0], point[1], point[2], equations)
            improved = new_cost < cost
            length /= 3
        if not improved:  # the minimum is at a kink, where a step's rain reaches zero
            point[0], point[1], point[2] = capacity, drainage, exponent
            return cost
        if cost - new_cost <= _TOLERANCE * cost:
            return new_cost
        cost = new_cost
    return np.nan


@compiled
def _fit(cell: tuple, bounds: np.ndarray, best: np.ndarray, max_iterations: int) -> float:
    """Scan the exponent, and descend from each dip of the scan."""
    equations, box, step = np.empty((3, 4)), np.zeros((3, 2)), np.empty(3)
    starts, costs = np.empty((_STARTS, 3)), np.full(_STARTS + 2, np.inf)
    highest = bounds[2, 1]
    lowest = max(bounds[2, 0], min(0.5, highest / 4))
    for k in range(_STARTS):
        exponent = lowest * (highest / lowest) ** (k / (_STARTS - 1))
        raise_to(cell[1], exponent, cell[4])
        point = starts[k]
        point[0], point[1], point[2] = 1.0, 0.0, exponent  # wet steps are those that rise
        for _ in range(_SCAN_STEPS):
            cost = _evaluate_at_powers(cell, point[0], point[1], equations)
            for i in range(2):
                box[i, 0], box[i, 1] = bounds[i, 0] - point[i], bounds[i, 1] - point[i]
            costs[k + 1] = cost - _bounded_step(equations, box, step)
            for i in range(3):
                point[i] = min(max(point[i] + step[i], bounds[i, 0]), bounds[i, 1])
    least = np.inf
    for k in range(_STARTS):
        if costs[k] > costs[k + 1] <= costs[k + 2]:
            cost = _descend(cell, bounds, starts[k], max_iterations)
            if cost < least:
                least = cost
                best[0], best[1], best[2] = starts[k, 0], starts[k, 1], starts[k, 2]
    return least


@vectorised
def _correlation(
    totals: np.ndarray, rain: np.ndarray, used: np.ndarray, capacity: float, drainage: float
) -> float:
    count = mean_model = mean_rain = 0.0
    for i in range(rain.size):
        count += used[i]
        mean_model += capacity * totals[0, i] + drainage * totals[1, i]
        mean_rain += rain[i]
    mean_model, mean_rain = mean_model / count, mean_rain / count
    mm = mr = rr = 0.0
    for i in range(rain.size):
        m = used[i] * (capacity * totals[0, i] + drainage * totals[1, i] - mean_model)
        r = used[i] * (rain[i] - mean_rain)
        mm += m * m
        mr += m * r
        rr += r * r
    return mr / np.sqrt(mm * rr)


@compiled
def calibrate(
    rises: np.ndarray,
    logs: np.ndarray,
    days: np.ndarray,
    depths: np.ndarray,
    spans: np.ndarray,
    bounds: np.ndarray,
    min_rise: float,
    min_samples: int,
    max_iterations: int,
    out: np.ndarray,
) -> None:
    """Fit each cell. ``out`` gets the parameters, correlation, RMSE, sample count and flag.

    ``rises`` (cell, step) is NaN where a step is unusable, and ``logs`` (cell, edge) is finite.
    ``depths`` (cell, period) is the rain over the steps from ``spans[:, 0]`` to ``spans[:, 1]``.
    """
    n_steps, n_periods = days.size, spans.shape[0]
    steps, columns = np.zeros((2, n_steps)), np.empty((3, n_steps))
    rain, used, powers = np.empty(n_periods), np.empty(n_periods), np.empty(n_steps + 1)
    summed = n_periods < n_steps
    totals = np.empty((3, n_periods)) if summed else columns
    best, equations = np.empty(3), np.empty((3, 4))
    for index in range(rises.shape[0]):
        count, least_rain, most_rain, moves = 0, np.inf, -np.inf, False
        for period in range(n_periods):
            depth = total = depths[index, period]
            for i in range(spans[period, 0], spans[period, 1]):
                total += rises[index, i]
            usable = np.isfinite(total)
            for i in range(spans[period, 0], spans[period, 1]):
                rise = rises[index, i]
                counted = usable & (rise > min_rise)
                steps[0, i] = rise if counted else 0.0
                steps[1, i] = days[i] / 2 if counted else 0.0
                moves |= counted & (abs(rise) > 1e-12)
            rain[period], used[period] = depth if usable else 0.0, 1.0 if usable else 0.0
            if usable:
                count += 1
                least_rain, most_rain = min(least_rain, depth), max(most_rain, depth)
        out[5, index], out[6, index] = count, 0
        if count < min_samples:
            out[6, index] = _TOO_FEW_SAMPLES
            continue
        if not moves or least_rain == most_rain:
            out[6, index] = _CONSTANT
            continue
        cell = (steps, logs[index], rain, spans if summed else spans[:0], powers, columns, totals)
        if not np.isfinite(_fit(cell, bounds, best, max_iterations)):
            out[6, index] = _NOT_CONVERGED
            continue
        cost = _evaluate(cell, best[0], best[1], best[2], equations)
        out[0, index], out[1, index], out[2, index] = best[0], best[1], best[2]
        out[3, index] = _correlation(totals, rain, used, best[0], best[1])
        out[4, index] = np.sqrt(cost / count)
