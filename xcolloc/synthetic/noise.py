"""Seeded random fields, any stretch of which can be made without the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

_VALUES_IN_A_PAGE = 2**16
_FORGOTTEN = 1e-12
_BEFORE_TIME = 2**40  # pages before the first step need seeds too, and seeds cannot be negative


@dataclass(frozen=True)
class Noise:
    """Standard normal fields. Each page of steps has a seed of its own."""

    seed: int
    shape: tuple[int, ...]

    def field(
        self,
        mixture: dict[tuple[int, int], float],
        start: int,
        stop: int,
        memory: float = 0.0,
        smoothness: float = 0.0,
    ) -> np.ndarray:
        """A weighted sum of independent streams, made AR(1) in time and smooth in space."""
        result = np.empty((stop - start, *self.shape))
        # An AR(1) series forgets its start, so a run-up stands in for the whole past.
        run_up = math.ceil(math.log(_FORGOTTEN) / math.log(abs(memory))) if memory else 0
        state = np.zeros((1, *self.shape))
        for first, page in self._pages(mixture, start - run_up, stop):
            if memory:
                from scipy.signal import lfilter

                page, state = lfilter([math.sqrt(1 - memory**2)], [1, -memory], page, 0, state)
            kept = page[max(start - first, 0) :]
            result[max(first - start, 0) :][: len(kept)] = kept
        return self._smooth(result, smoothness) if smoothness and self.shape else result

    def _pages(
        self, mixture: dict[tuple[int, int], float], start: int, stop: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        steps = min(max(_VALUES_IN_A_PAGE // math.prod(self.shape), 1), 1024)
        for number in range(start // steps, -(-stop // steps)):
            page = np.zeros((steps, *self.shape))
            for stream, weight in mixture.items():
                if weight:
                    random = np.random.default_rng([self.seed, *stream, number + _BEFORE_TIME])
                    page += weight * random.standard_normal(page.shape)
            first = max(start, number * steps)
            yield first, page[first - number * steps : stop - number * steps]

    def _smooth(self, fields: np.ndarray, cells: float) -> np.ndarray:
        from scipy.ndimage import gaussian_filter

        impulse = np.zeros(self.shape)
        impulse.flat[0] = 1
        size = np.linalg.norm(gaussian_filter(impulse, cells, mode="wrap"))
        return gaussian_filter(fields, (0, *[cells] * len(self.shape)), mode="wrap") / size
