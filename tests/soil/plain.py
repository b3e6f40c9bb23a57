"""SM2RAIN in plain NumPy and SciPy, and a world to try it on: the oracle of tests and benchmark."""

import numpy as np
import xarray as xr
from scipy.optimize import minimize

from xcolloc.soil.balance import soil_water_balance
from xcolloc.soil.calibration import BOUNDS


def depths(saturation, capacity=62.0, drainage=3.7, exponent=1.0, days=1.0):
    power = saturation**exponent
    rise = saturation[1:] - saturation[:-1]
    return np.maximum(capacity * rise + drainage * days * (power[1:] + power[:-1]) / 2, 0)


def interpolated(days, values, edges, max_gap):
    """One cell's readings at the edges."""
    valid = np.isfinite(values) & np.isfinite(days)
    order = np.argsort(days[valid])
    days, values = days[valid][order], values[valid][order]
    levels = np.full(len(edges), np.nan)
    for i, edge in enumerate(edges):
        before, after = days[days <= edge], days[days >= edge]
        if len(before) and len(after) and after[0] - before[-1] <= max_gap:
            levels[i] = np.interp(edge, days, values)
    return levels


def scipy_fit(saturation, rain, method="L-BFGS-B", steps=1):
    """One cell's least RMSE over sums of ``steps`` days, from Massari's parameters."""
    length = (len(saturation) - 1) // steps * steps

    def summed(series):
        return series[:length].reshape(-1, steps).sum(axis=1) if steps > 1 else series[:length]

    target = summed(rain)

    def rmse(parameters):
        error = summed(depths(saturation, *parameters)) - target
        return np.sqrt(error @ error / len(error))

    return minimize(rmse, [62.0, 3.7, 1.0], method=method, bounds=list(BOUNDS.values()))


def world(n_days=730, shape=(3, 4), noise=0.0, seed=0):
    """Rain, parameters and the saturation that they give. ``noise`` is added to saturation,
    and then the rain gets a 40 % error too."""
    rng = np.random.default_rng(seed)
    size, cells = (n_days, *shape), ("lat", "lon")
    coords = {"lat": 10.1 + np.arange(shape[0]), "lon": 0.3 + np.arange(shape[1])}
    rain = np.minimum(rng.gamma(0.7, 6, size), 25) * (rng.random(size) < 0.3)
    rain = xr.DataArray(
        rain,
        {"time": xr.date_range("2015-01-01", periods=n_days), **coords},
        attrs={"units": "mm/day"},
    )
    soil = {
        name: xr.DataArray(rng.uniform(*span, shape), coords, cells)
        for name, span in {"capacity": (80, 150), "drainage": (15, 40), "exponent": (1, 4)}.items()
    }
    saturation = soil_water_balance(rain, **soil)
    if noise:
        saturation = saturation.copy(
            data=(saturation.values + rng.normal(0, noise, size)).clip(0, 1)
        )
        rain = rain.copy(data=rain.values * rng.lognormal(0, 0.4, size))
    return rain, soil, saturation
