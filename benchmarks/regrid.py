"""Conservative regridding from 0.25 to 1 degree with missing values, against xarray-regrid."""

import numpy as np
import xarray as xr
import xarray_regrid  # noqa: F401

from benchmarks.measure import best_times, report
from xcolloc import regrid


def fields(days: int) -> xr.DataArray:
    """Global float32 fields at 0.25 degrees, 5 % missing."""
    rng = np.random.default_rng(0)
    values = rng.random((days, 720, 1440), dtype=np.float32)
    values[rng.random(values.shape, dtype=np.float32) < 0.05] = np.nan
    coords = {
        "time": xr.date_range("2001-01-01", periods=days),
        "lat": np.arange(720) / 4 - 89.875,
        "lon": np.arange(1440) / 4 - 179.875,
    }
    return xr.DataArray(values, coords=coords, name="rain")


def compare(label: str, source: xr.DataArray) -> None:
    """Time both from the call to the values, weights included, once they are seen to agree."""
    target = xr.Dataset(coords={"lat": np.arange(-89.5, 90), "lon": np.arange(-179.5, 180)})

    def theirs() -> xr.DataArray:
        return source.regrid.conservative(target, latitude_coord="lat", nan_threshold=0.5).compute()

    def ours() -> xr.DataArray:
        return regrid(source, 1.0).compute()

    # xarray-regrid pads the poles with zonal means, which changes its first and last row.
    difference = float(abs(ours() - theirs()).isel(lat=slice(1, -1)).max())
    if not difference < 1e-6:
        raise AssertionError(f"the two results differ by {difference}")
    work = {"theirs": theirs, "ours": ours, "sum": lambda: source.data.sum(axis=0).__array__()}
    times = best_times(work, repeats=3)
    report(f"{label}: times faster than xarray-regrid", times["theirs"] / times["ours"], ">= 10")
    report(f"{label}: time over that of summing the source", times["ours"] / times["sum"])


def main() -> None:
    source = fields(60)
    compare("regrid, 60 days in memory", source)
    compare("regrid, 60 days in chunks of 10", source.chunk(time=10))


if __name__ == "__main__":
    main()
