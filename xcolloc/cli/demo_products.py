"""The demo's simulated island, written as three providers would publish it."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xcolloc.synthetic.worlds import World, world

YEARS = range(2015, 2021)
SATELLITE_FILES = [f"satellite_{year}.nc" for year in YEARS]
FILES = [*SATELLITE_FILES, "reanalysis.nc", "gauges.nc"]
HABITS = {
    "satellite": "1/2 degree, mm/hr every 6 hours, stored as (lon, lat), a file a year",
    "reanalysis": "1 degree, metres in 12 hours labelled at their end, north first, 0-360",
    "gauges": "1/3 degree, kg m-2 s-1 daily, -999 over the sea, ten days absent",
}
_SHAPE = (18, 26)
_NORTH, _EAST = np.meshgrid(*(np.linspace(-1, 1, size) for size in _SHAPE), indexing="ij")


def simulate() -> World:
    """Daily rain on 1 degree cells. Each product is the best in some part of the map."""
    from_city = np.hypot(_EAST + 0.55, _NORTH)
    simulated = world(
        steps=len(pd.date_range(f"{YEARS[0]}-01-01", f"{YEARS[-1]}-12-31")),
        start=f"{YEARS[0]}-01-01",
        shape=_SHAPE,
        kind="rain",
        names=list(HABITS),
        error_std=[2.0 - 1.0 * _NORTH, 2.2 + 1.0 * _NORTH, 1.1 + 1.3 * from_city],
        gain=[1.0, 1.1, 0.95],
        truth_memory=0.4,
        wet_fraction=0.6,
    )
    # Into the South Atlantic, where no real coastline crosses the maps.
    lat = simulated.truth["lat"].copy(data=simulated.truth["lat"].values - 36).variable
    moved = {name: part.assign_coords(lat=lat) for name, part in vars(simulated).items()}
    return World(**moved)


def write_products(products: xr.Dataset, folder: Path) -> None:
    """Write `FILES`, in the ways that `HABITS` describes."""
    for year, file in zip(YEARS, SATELLITE_FILES, strict=True):
        rate = _refined(products["satellite"].sel(time=str(year)) / 24, steps=4, cells=2)
        _write(rate.transpose("time", "lon", "lat"), "precipitation", "mm/hr", folder / file)

    depth = _refined(products["reanalysis"] / 2000, steps=2, cells=1)
    depth = depth.assign_coords(time=depth["time"] + np.timedelta64(12, "h"))
    depth = depth.assign_coords(lon=depth["lon"] % 360).sortby("lon")[:, ::-1]
    depth = depth.rename(time="valid_time", lat="latitude", lon="longitude")
    _write(depth, "rainfall", "m", folder / "reanalysis.nc")

    bearing = np.arctan2(_NORTH, _EAST)
    land = np.hypot(_NORTH, _EAST) < 0.92 + 0.1 * np.sin(3 * bearing) + 0.06 * np.cos(5 * bearing)
    flux = _refined(products["gauges"].where(land) / 86400, steps=1, cells=3)
    _write(flux.drop_isel(time=range(400, 410)), "pr", "kg m-2 s-1", folder / "gauges.nc")


def _refined(da: xr.DataArray, *, steps: int, cells: int) -> xr.DataArray:
    """Cut each day and cell into parts that differ, but keep its area-weighted mean."""
    days, rows, columns = da.shape
    offsets = (np.arange(cells) + 0.5) / cells - 0.5
    lat, lon = (np.add.outer(da[name].values, offsets).ravel() for name in ("lat", "lon"))
    areas = np.cos(np.radians(lat)).reshape(1, 1, rows, cells, 1, 1)
    shares = np.random.default_rng(0).uniform(0.2, 1, (days, steps, rows, cells, 1, cells))
    means = (shares * areas).mean((1, 3, 5), keepdims=True) / areas.mean(3, keepdims=True)
    values = da.values[:, None, :, None, :, None].astype("f4") * (shares / means).astype("f4")
    time = pd.date_range(da["time"].values[0], periods=days * steps, freq=f"{24 // steps}h")
    return xr.DataArray(
        values.reshape(days * steps, rows * cells, columns * cells),
        {"time": time, "lat": lat, "lon": lon},
        ("time", "lat", "lon"),
    )


def _write(da: xr.DataArray, name: str, units: str, path: Path) -> None:
    ds = da.assign_attrs(units=units, long_name="simulated rainfall").to_dataset(name=name)
    packing = {"_FillValue": -999.0, "zlib": True, "complevel": 1, "shuffle": False}
    ds.assign_attrs(title="Simulated data").to_netcdf(path, encoding={name: packing})
