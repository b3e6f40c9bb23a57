"""Intermittent, skewed rain, and products of it whose additive error is known exactly.

A product is ``gain * truth * w + f``. The multiplier ``w`` is lognormal with mean 1, or 0 for a
missed event; ``f`` is a false alarm. Neither depends on the truth, so the error is uncorrelated
with it, though it grows with the rain.
"""

import functools
from dataclasses import dataclass

import numpy as np

MEAN = 3.0  # mm/day
_POWER = 1.5
_FALSE_ALARM_SHARE = 0.1  # of the error variance


@dataclass(frozen=True)
class Rain:
    """Rain that falls on a share ``wet_fraction`` of the steps."""

    wet_fraction: float

    @functools.cached_property
    def _excess(self) -> tuple[float, float, float]:
        """The level above which a standard normal value is rain; the amount's first two moments."""
        from scipy.special import ndtri

        level = float(-ndtri(self.wet_fraction))
        excess = np.linspace(0, 14, 140_001)
        density = np.exp(-((excess + level) ** 2) / 2) / np.sqrt(2 * np.pi)
        first, second = (np.trapezoid(excess ** (n * _POWER) * density, excess) for n in (1, 2))
        return level, float(first), float(second)

    @property
    def std(self) -> float:
        _, first, second = self._excess
        return MEAN * np.sqrt(second / first**2 - 1)

    def truth(self, normal: np.ndarray) -> np.ndarray:
        level, first, _ = self._excess
        return MEAN / first * np.maximum(normal - level, 0) ** _POWER

    def product(
        self,
        truth: np.ndarray,
        gain: float,
        error_std: np.ndarray,
        amounts: np.ndarray,
        alarms: np.ndarray,
    ) -> np.ndarray:
        """``amounts`` and ``alarms`` are the standard normal fields behind ``w`` and ``f``."""
        from scipy.special import ndtr, ndtri

        relative = np.maximum(error_std**2 / (gain**2 * (self.std**2 + MEAN**2)), 1e-12)
        rate = 0.3 * relative / (1 + relative)  # of misses, and of false alarms
        missed = ndtri(rate)
        # Bisect for the spread at which w has its share of the error variance.
        low, high = np.zeros_like(relative), np.full_like(relative, 5.0)
        for _ in range(50):
            spread = (low + high) / 2
            variance = (
                np.exp(spread**2) * ndtr(2 * spread - missed) / ndtr(spread - missed) ** 2 - 1
            )
            under = variance < (1 - _FALSE_ALARM_SHARE) * relative
            low, high = np.where(under, spread, low), np.where(under, high, spread)
        w = np.exp(spread * amounts - spread**2 / 2) * (amounts > missed) / ndtr(spread - missed)

        density = np.exp(-(missed**2) / 2) / np.sqrt(2 * np.pi)
        first, second = density + missed * rate, (1 + missed**2) * rate + missed * density
        size = error_std * np.sqrt(_FALSE_ALARM_SHARE / (second - first**2))
        return gain * truth * w + size * np.maximum(alarms + missed, 0)
