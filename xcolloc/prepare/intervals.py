"""What the labels of a time axis mean: the interval that each value covers.

A prepared object labels each value with the *start* of its interval, and carries the interval's
length in seconds in the coordinate ``interval_length`` along ``time``; 0 marks an instantaneous
value. Being a coordinate, the length follows its step through ``sel``, ``isel``, ``concat``, a
shift of the labels, netCDF and Zarr, and xarray drops it in ``resample``, where it would be wrong.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.prepare.axes import Labelled, name_axes
from xcolloc.prepare.calendars import (
    DAY,
    SECOND,
    calendar_of,
    date_tick,
    from_ticks,
    is_dates,
    to_ticks,
    whole_seconds,
)
from xcolloc.prepare.periods import Fixed, Months, Period, parse_period
from xcolloc.prepare.steps import check_order, infer_step

LENGTH = "interval_length"
STAMPS = ("start", "middle", "end", "instant")


@dataclass(frozen=True)
class Intervals:
    """The intervals of a time axis, in ticks (see ``calendars``); instants have no length."""

    starts: np.ndarray
    ends: np.ndarray
    calendar: str

    @property
    def instantaneous(self) -> bool:
        """Whether the values are readings at an instant."""
        return bool(np.all(self.starts == self.ends))

    @property
    def seconds(self) -> np.ndarray:
        """The length of each interval."""
        return (self.ends - self.starts) / SECOND

    @property
    def extent(self) -> tuple[Any, Any]:
        """The dates at which the first interval starts and the last one ends."""
        first, last = from_ticks(np.array([self.starts[0], self.ends[-1]]), self.calendar)
        return first, last

    @property
    def step(self) -> Period | None:
        """The periods that the intervals are, or on which the instants fall; None if irregular.

        Compare steps by ``step.seconds``; pass one to ``aggregate`` as it is, or show its
        ``step.name``. ``step.offset`` is not 0 where days start at another hour.
        """
        if self.instantaneous:
            return infer_step(self.starts, self.calendar)
        lengths = self.ends - self.starts
        first, hour = int(self.starts[0]), int(self.starts[0]) % DAY
        if lengths.min() > DAY:
            months = Months(calendar=self.calendar, offset=hour)
            low, high = months.number([first, self.ends[0]]).tolist()
            names = ("dekad", "pentad", "chirps-pentad", "16-day", "8-day")
            count = max(high - low, 1)
            for period in (replace(months, count=count, first=low % count), *names):
                step = replace(parse_period(period, self.calendar), offset=hour)
                if self._are(step):
                    return step
        length = int(lengths.max())
        fixed = Fixed(calendar=self.calendar, length=length, offset=first % length)
        return fixed if self._are(fixed) else None

    def _are(self, period: Period) -> bool:
        numbers = period.number(self.starts)
        return np.array_equal(period.start(numbers), self.starts) and np.array_equal(
            period.start(numbers + 1), self.ends
        )

    def coords(self) -> dict[str, xr.Variable]:
        """The coordinates ``time`` and ``interval_length`` that say all this."""
        meaning = "time" if self.instantaneous else "start of the interval"
        time = {"standard_name": "time", "long_name": meaning, "axis": "T"}
        length = {"long_name": "length of the interval (0 for an instant)", "units": "s"}
        return {
            "time": xr.Variable("time", from_ticks(self.starts, self.calendar), time),
            LENGTH: xr.Variable("time", self.seconds, length),
        }


def time_intervals(
    obj: xr.DataArray | xr.Dataset, *, stamp: str | None = None, step: Any = None
) -> Intervals:
    """The interval that each value covers, for a prepared object or one that a user opened.

    The first of these decides: the coordinate ``interval_length``; CF bounds; the arguments;
    the product's attributes; the spacing of the labels. Irregular labels are instants.

    Parameters
    ----------
    obj : DataArray or Dataset
        With a sorted time axis, or one scalar time, under any usual name.
    stamp : {"start", "middle", "end", "instant"}, optional
        What the labels mark.
    step : str, optional
        The length of a step, as a period of ``aggregate``; needed for a single label.
    """
    obj = name_axes(obj, only=("time",))
    index = time_index(obj)
    check_order(index)
    ticks, calendar = whole_seconds(to_ticks(index)), calendar_of(index)
    if LENGTH in obj.coords and not obj[LENGTH].isnull().any():
        seconds = np.broadcast_to(obj[LENGTH].values, ticks.shape)
        return Intervals(ticks, ticks + np.round(seconds * SECOND).astype(np.int64), calendar)
    return from_labels(ticks, calendar, stamp=stamp, step=step)


def with_intervals(obj: Labelled, *, stamp: str | None = None, step: Any = None) -> Labelled:
    """Relabel ``time`` to the starts of the intervals and attach ``interval_length``.

    The axis is renamed to ``time`` and sorted; a scalar time becomes a dimension. The
    arguments are those of `time_intervals`.
    """
    obj = name_axes(obj, only=("time",))
    index = time_index(obj)
    if "time" not in obj.dims:
        obj = obj.expand_dims("time")
    elif not index.is_monotonic_increasing:
        obj = obj.sortby("time")
    return obj.assign_coords(time_intervals(obj, stamp=stamp, step=step).coords())


def complete_axis(obj: Labelled, period: Any, start: Any, end: Any, origin: Any = None) -> Labelled:
    """Cut and pad the result of ``aggregate`` to every period that overlaps [start, end).

    Periods that ``obj`` lacks are NaN. ``start`` and ``end`` are dates, such as those of
    ``Intervals.extent``; ``period`` and ``origin`` are those given to ``aggregate``.
    """
    calendar = calendar_of(time_index(obj))
    first, last = date_tick(start, calendar), date_tick(end, calendar)
    edges = parse_period(period, calendar, origin).edges(first, max(first, last - 1))
    coords = Intervals(edges[:-1], edges[1:], calendar).coords()
    return obj.reindex(time=coords["time"].values).assign_coords(coords)


def time_index(obj: xr.DataArray | xr.Dataset) -> pd.Index:
    """The dates of the coordinate ``time``, or an error that says why there are none."""
    if "time" not in obj.coords:
        raise ValueError(
            f"Found no time coordinate among {list(obj.coords)}. Name it 'time', or open the "
            "files with open_product, which also reads dates from attributes and file names."
        )
    time = obj["time"]
    index = (time.expand_dims("time") if time.ndim == 0 else time).to_index()
    if len(index) == 0:
        raise ValueError("The time axis is empty. Check the dates that you selected.")
    if not is_dates(index):
        raise ValueError(
            f"The time axis holds {index.dtype} values such as {index[0]!r}, not dates. Convert "
            "them with pandas.to_datetime, or let open_product decode them."
        )
    return index


def from_labels(
    ticks: np.ndarray, calendar: str, *, stamp: str | None = None, step: Any = None
) -> Intervals:
    """The intervals of sorted labels that mark the start, middle or end of regular steps."""
    if stamp not in (None, *STAMPS):
        raise ValueError(f"stamp must be one of {', '.join(map(repr, STAMPS))}, not {stamp!r}.")
    period = infer_step(ticks, calendar) if step is None else parse_period(step, calendar)
    if stamp == "instant" or (period is None and stamp is None):
        return Intervals(ticks, ticks, calendar)
    if period is None:
        raise ValueError(f"stamp={stamp!r} needs the length of a step. Pass step=, such as '1D'.")
    if isinstance(period, Fixed):
        if (
            stamp is None
            and period.length <= DAY
            and np.all(2 * (ticks % period.length) == period.length)
        ):
            stamp = "middle"
            if period.length == DAY:
                warnings.warn(
                    "Daily labels at 12:00 are read as the middle of the day.", stacklevel=2
                )
        starts = ticks - {"middle": period.length // 2, "end": period.length}.get(stamp or "", 0)
        return Intervals(starts, starts + period.length, calendar)
    numbers = period.number(ticks - (stamp == "end"))
    return Intervals(period.start(numbers), period.start(numbers + 1), calendar)
