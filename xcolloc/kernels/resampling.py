"""The block bootstrap on moments: a replicate is a weighted sum of per-block sums."""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from xcolloc.kernels.flags import Flag
from xcolloc.kernels.moments import Layout, Moments
from xcolloc.kernels.percentiles import describe
from xcolloc.kernels.solvers import Solver, Statistics

SUFFIXES = ("mean", "se", "lower", "upper")
FEWEST_BLOCKS = 8
_VALUES_IN_A_TILE = 2**14  # replicates times cells: few enough for the solver to work in cache


@dataclass(frozen=True)
class Draws:
    """All that decides the replicates. Each worker makes the same draws from it."""

    replicates: int
    blocks: int
    seed: int
    confidence: float

    def counts(self) -> np.ndarray:
        """How often each replicate draws each block, shaped (blocks, replicates)."""
        return _counts(self.replicates, self.blocks, self.seed)


@functools.lru_cache(maxsize=1)
def _counts(replicates: int, blocks: int, seed: int) -> np.ndarray:
    random = np.random.default_rng(seed)
    counts = np.empty((replicates, blocks))
    for row in counts:
        row[:] = np.bincount(random.integers(blocks, size=blocks), minlength=blocks)
    counts.flags.writeable = False
    return counts.T


def with_intervals(
    point: Statistics,
    total: np.ndarray,
    blocks: np.ndarray,
    layout: Layout,
    solver: Solver,
    draws: Draws,
) -> Statistics:
    """The point estimates with their bootstrap statistics.

    ``total`` is shaped (size, cells) and ``blocks`` (size, blocks, cells).
    """
    cells = total.shape[1]
    nothing = solver.replicate(Moments.unpack(total[:, :0], layout))
    described = {name: np.full((4, len(v), cells), np.nan) for name, v in nothing.values.items()}
    solved = np.full((len(nothing.solved), cells), np.nan)
    best = np.full((len(nothing.merit), cells), np.nan)

    estimated = np.any([np.isfinite(v) for name in described for v in point[name]], axis=0)
    # Blocks that hold little count for little: Kish's effective number.
    effective = np.round(total[0] ** 2 / (blocks[0] ** 2).sum(axis=0))
    chosen = np.flatnonzero(estimated & (effective >= FEWEST_BLOCKS))
    # Long matrix products are efficient only on more cells than the cache would like.
    step = max(1, _VALUES_IN_A_TILE * (4 if draws.blocks > 256 else 1) // draws.replicates)
    with _one_blas_thread():
        for start in range(0, len(chosen), step):
            tile = chosen[start : start + step]
            sums = _sums_about_mean(total[:, tile], blocks[:, :, tile], layout)
            replicates = solver.replicate(resample(total[:, tile], sums, draws.counts(), layout))
            tail = _tail(effective[tile], draws.confidence)
            for name, values in replicates.values.items():
                for label, value in enumerate(values):
                    described[name][:, label, tile] = describe(value, tail, tail)
            for label, good in enumerate(replicates.solved):
                solved[label, tile] = np.count_nonzero(good, axis=-1) / draws.replicates
            if replicates.merit:
                best[:, tile] = _share_best(replicates.merit)

    missed = estimated & np.isnan(solved[0])
    statistics = dict(point)
    for name, numbers in described.items():
        shown = ~np.isnan(point[name])
        missed |= (shown & np.isnan(numbers).any(axis=0)).any(axis=0)
        for suffix, number in zip(SUFFIXES, numbers, strict=True):
            statistics[f"{name}_{suffix}"] = list(np.where(shown, number, np.nan))
    for name in point:
        if name.endswith("flag"):
            extra = missed * Flag.no_interval.value
            statistics[name] = [flag.astype(np.int64) | extra for flag in point[name]]
    statistics["valid_fraction"] = list(solved)
    if len(best):
        statistics["probability_best"] = list(best)
    return statistics


def resample(total: np.ndarray, sums: np.ndarray, counts: np.ndarray, layout: Layout) -> Moments:
    """The moments of every replicate, with cells shaped (cells, replicates)."""
    size, cells, blocks = sums.shape
    drawn = (sums.reshape(size * cells, blocks) @ counts).reshape(size, cells, -1)
    count, totals = drawn[0], drawn[layout.means]
    shift = totals / count
    weight = 1 / (count - 1)
    covariance = {}
    for row, (i, j) in layout.pairs():
        drawn[row] -= totals[i] * shift[j]
        if i == j:
            # A replicate that misses the only blocks in which a product varies has no solution.
            weight[drawn[row] <= 1e-10 * total[row, :, None]] = np.nan
    for row, (i, j) in layout.pairs():
        drawn[row] *= weight
        covariance[i, j] = covariance[j, i] = drawn[row]
    shift += total[layout.means, :, None]
    return Moments(count, shift, covariance)


def _sums_about_mean(total: np.ndarray, blocks: np.ndarray, layout: Layout) -> np.ndarray:
    """Sums about the whole record's mean, which simply add up; shaped (size, cells, blocks)."""
    sums = np.array(blocks.transpose(0, 2, 1), order="C")
    distance = sums[layout.means] - total[layout.means, :, None]
    sums[layout.means] = distance * sums[0]
    for row, (i, j) in layout.pairs():
        sums[row] += sums[1 + i] * distance[j]
    return sums


def _tail(blocks: np.ndarray, confidence: float) -> np.ndarray:
    """The share of replicates beyond each bound, widened because blocks are few."""
    from scipy.special import ndtr, stdtrit

    return ndtr(np.sqrt(blocks / (blocks - 1)) * stdtrit(blocks - 1, (1 - confidence) / 2))


def _share_best(merit: list[np.ndarray]) -> np.ndarray:
    highest = functools.reduce(np.maximum, merit)
    wins = np.array([np.count_nonzero(each == highest, axis=-1) for each in merit])
    return wins / wins.sum(axis=0)


class _BlasThreads:
    """The count belongs to the process: the first task in lowers it, the last out restores it."""

    lock = threading.Lock()
    users = 0
    controller: Any = None
    limit: Any = None


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    state = _BlasThreads
    with state.lock:
        if state.controller is None:
            from threadpoolctl import ThreadpoolController

            state.controller = ThreadpoolController()
        if state.users == 0:
            state.limit = state.controller.limit(limits=1, user_api="blas")
        state.users += 1
    try:
        yield
    finally:
        with state.lock:
            state.users -= 1
            if state.users == 0:
                state.limit.restore_original_limits()
