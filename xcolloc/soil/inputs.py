"""Checking what goes with a record: durations, parameter maps, the loss function and rain."""

import datetime
import numbers
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc._version import __version__
from xcolloc.prepare.axes import grid_mapping_name, name_axes
from xcolloc.prepare.calendars import DAY
from xcolloc.prepare.intervals import LENGTH, Intervals, time_index, time_intervals, with_intervals
from xcolloc.prepare.units import convert_units

Duration = str | datetime.timedelta | np.timedelta64
Parameter = float | xr.DataArray

UNITS = {"capacity": "mm", "drainage": "mm/day", "exponent": "1", "characteristic_time": "day"}

_RAIN_RANGE = (-50.0, 1e9)  # mm/day; beyond it lie fill values


def along_time(series: xr.DataArray, name: str) -> xr.DataArray:
    """The series with its dates, sorted, in a dimension called ``time``."""
    if not isinstance(series, xr.DataArray):
        hint = " Pick one variable, as in ds['name']." if isinstance(series, xr.Dataset) else ""
        raise TypeError(f"{name} must be a DataArray, but got {type(series).__name__}.{hint}")
    series = name_axes(series, only=("time",))
    index = time_index(series)
    if "time" not in series.dims:
        series = series.expand_dims("time")
    return series if index.is_monotonic_increasing else series.sortby("time")


def seconds_of(duration: Duration, name: str) -> float:
    """The length of a duration. Bare numbers are refused, having no unit."""
    problem = f"{name} must be a duration such as '5D' or '36h', but got {duration!r}."
    if not isinstance(duration, Duration) or str(duration).replace(".", "").isdigit():
        raise ValueError(problem)
    try:
        seconds = pd.Timedelta(duration).total_seconds()
    except (ValueError, AttributeError):
        raise ValueError(problem) from None
    if not seconds >= 0:
        raise ValueError(problem)
    return seconds


def check_number(value: Any, name: str, *, least: float, whole: bool = False) -> None:
    """Refuse an option that is not a finite number of at least ``least``."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind) or not least <= float(value) < np.inf:
        what = "a whole number" if whole else "a number"
        raise ValueError(f"{name} must be {what} of at least {least:g}, but got {value!r}.")


def on_cells(
    other: xr.DataArray, record: xr.DataArray, name: str, *, own: Hashable | None = None
) -> xr.DataArray:
    """``other`` at the record's cells and in their order, without coordinates.

    The dimension ``own`` is left as it is.
    """
    cells = [dim for dim in record.dims if dim != "time" and dim != own]
    if extra := [dim for dim in other.dims if dim != own and dim not in cells]:
        raise ValueError(
            f"{name} has the dimensions {extra}, but the record's cells lie along {cells}. "
            f"Rename them, select one value of each, or regrid {name} to the record's grid."
        )
    for dim in (dim for dim in cells if dim in other.dims):
        if dim in other.indexes and dim in record.indexes:
            if other.indexes[dim].equals(record.indexes[dim]):
                continue
            positions = _positions(other.indexes[dim], record.indexes[dim])
            if np.any(positions < 0):
                absent = record.indexes[dim][positions < 0]
                raise ValueError(
                    f"{name} lacks {len(absent)} of the record's {dim!r} labels, first "
                    f"{absent[0]}. Put both on one grid with regrid, or select the same cells."
                )
            other = other.isel({dim: positions})
        elif other.sizes[dim] != record.sizes[dim]:
            raise ValueError(
                f"{name} has {other.sizes[dim]} cells along {dim!r}, but the record has "
                f"{record.sizes[dim]}. Put both on one grid with regrid, or select the same cells."
            )
    return xr.DataArray(other.variable)


def _positions(have: pd.Index, wanted: pd.Index) -> np.ndarray:
    if not have.is_unique:
        return np.full(len(wanted), -1)
    if have.dtype.kind == "f" and wanted.dtype.kind == "f":
        order = np.argsort(have.values)
        # float32 coordinates of one grid differ by rounding from product to product.
        tolerance = 2e-7 * np.abs(have.values).max()
        found = have[order].astype(float).get_indexer(wanted, "nearest", tolerance=tolerance)
        return np.where(found < 0, -1, order[found])
    return have.get_indexer(wanted)


def parameter_map(
    value: Parameter, record: xr.DataArray, name: str, *, zero_allowed: bool = False
) -> xr.DataArray:
    """A positive number or map. A wrong number is refused; a map's wrong cells become NaN."""
    if not isinstance(value, xr.DataArray):
        real = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (real and 0 <= value < np.inf and (value > 0 or zero_allowed)):
            what = "zero or more" if zero_allowed else "above zero"
            raise ValueError(f"{name} must be a number {what} or a DataArray, but got {value!r}.")
        return xr.DataArray(float(value))
    factor = _unit_factor(value.attrs.get("units"), UNITS.get(name), name)
    values = on_cells(value, record, name).astype(np.float64) * factor
    return values.where(((values >= 0) if zero_allowed else (values > 0)) & (values < np.inf))


def _unit_factor(units: Any, wanted: str | None, name: str) -> float:
    if units in (None, "", wanted) or wanted in (None, "1"):
        return 1.0
    from cf_xarray.units import units as registry

    try:
        return float(registry.Quantity(1.0, units).to(wanted).magnitude)
    except Exception:  # pint's parser raises many kinds
        raise ValueError(f"{name} is in {units!r}. Give it in {wanted}.") from None


def soil_maps(
    record: xr.DataArray,
    capacity: Parameter,
    drainage: Parameter,
    exponent: Parameter,
    loss: xr.Dataset | None,
) -> list[xr.DataArray]:
    """The three maps that `unpack_soil` turns into a kernel's capacity and loss law."""
    maps = [parameter_map(capacity, record, "capacity")]
    if loss is None:
        maps.append(parameter_map(drainage, record, "drainage", zero_allowed=True))
        return [*maps, parameter_map(exponent, record, "exponent")]
    if not isinstance(loss, xr.Dataset) or not all(
        name in loss and "knot" in loss[name].dims for name in ("saturation", "loss")
    ):
        raise ValueError(
            "loss must be the Dataset that fit_loss_function returns, with 'saturation' and "
            f"'loss' along 'knot', but got this {type(loss).__name__} without them."
        )
    if loss.sizes["knot"] < 2:
        raise ValueError(f"loss needs at least two knots, but has {loss.sizes['knot']}.")
    return [*maps, *(on_cells(loss[v], record, "loss", own="knot") for v in ("saturation", "loss"))]


def unpack_soil(
    capacity: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Capacity (NaN where any parameter is missing), each cell's law, and whether it has knots."""
    piecewise = len(first) > 1
    laws = np.vstack([first if piecewise else first / capacity, second])
    valid = np.isfinite(laws).all(axis=0)
    if piecewise:
        valid &= (np.diff(first, axis=0) > 0).all(axis=0)
    return np.where(valid, capacity[0], np.nan), np.ascontiguousarray(laws.T), piecewise


def rain_rates(rainfall: xr.DataArray) -> tuple[xr.DataArray, Intervals]:
    """Rain in mm/day, and the intervals that it fell in."""
    rainfall = with_intervals(along_time(rainfall, "rainfall"))
    intervals = time_intervals(rainfall)
    if np.any(intervals.ends == intervals.starts):
        raise ValueError(
            f"The {len(intervals.starts)} time labels of rainfall have no regular step, so the "
            "interval of each value is unknown. Round labels that are slightly off, or put the "
            "rain on regular periods with aggregate(rainfall, 'D')."
        )
    if not rainfall.attrs.get("units"):
        if np.any(intervals.ends - intervals.starts != DAY):
            raise ValueError(
                "rainfall has no units and is not daily, so it could be a rate or a depth. Say "
                "which with rainfall.assign_attrs(units='mm/day'), or units='mm' for depths."
            )
        rainfall = rainfall.assign_attrs(units="mm/day")
    rates = convert_units(rainfall, "mm/day")
    return rates.where((rates > _RAIN_RANGE[0]) & (rates < _RAIN_RANGE[1])), intervals


def cell_coords(record: xr.DataArray) -> dict[Hashable, xr.DataArray]:
    """The record's coordinates that do not depend on time."""
    names = [n for n, c in record.coords.items() if "time" in c.dims or n == LENGTH]
    return dict(record.drop_vars(names).coords)


def describe(
    record: xr.DataArray, long_name: str, units: str | None, **options: Any
) -> dict[str, Any]:
    """Attributes of a result on the record's cells, with the options that were used."""
    attrs = {"long_name": long_name, "units": units, "grid_mapping": grid_mapping_name(record)}
    attrs = {key: value for key, value in attrs.items() if value is not None}
    return attrs | (recorded(**options) if options else {})


def recorded(**options: Any) -> dict[str, Any]:
    """Options as attributes that netCDF can store. Those that are None are left out."""
    attrs: dict[str, Any] = {}
    for name, value in options.items():
        if isinstance(value, xr.DataArray | xr.Dataset):
            attrs[name] = "map"
        elif value is not None:
            attrs[name] = value if isinstance(value, int | float | np.floating) else str(value)
    return attrs | {"xcolloc_version": __version__}


def float_type(record: xr.DataArray) -> type:
    """The type of a series made from the record: float32 stays float32."""
    return np.float32 if record.dtype == np.float32 else np.float64
