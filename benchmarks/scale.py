"""Memory, graphs and start-up at global scale: ``python -m benchmarks.scale``. Linux only."""

import tempfile
import time

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

import xcolloc  # noqa: F401
from benchmarks.measure import peak_megabytes, report, run_fresh

PRELUDE = (
    "import dask, xcolloc\nfrom benchmarks.scale import lazy_cube\ndask.config.set(num_workers=2)\n"
)
WORK = {
    "extended": "ds.tc.extended().compute()",
    "ivd": "ds.tc.ivd(['a', 'b']).compute()",
    "merge, written to disk": "ds.tc.merge().to_netcdf(folder + '/merged.nc')",
    "scores": "ds.tc.scores(reference='a', threshold=10).compute()",
    "anomalies, written to disk": "xcolloc.anomalies(ds['a']).to_netcdf(folder + '/anomalies.nc')",
    "extended of anomalies": "xcolloc.anomalies(ds).tc.extended().compute()",
    "collocate, written to disk": "xcolloc.collocate(dict(ds.items()), grid=2.0, period='pentad')"
    ".to_netcdf(folder + '/cube.nc')",
    "extended with the default bootstrap": "ds.tc.extended(bootstrap=200).compute()",
}


def _chunk(rows: np.ndarray, product: int, shape: tuple[int, int]) -> np.ndarray:
    size = (len(rows), *shape)
    # The truth repeats for two days, which gives it memory.
    days = [np.random.default_rng(day).random(shape, np.float32) for day in rows // 2]
    values = np.random.default_rng([product + 1, rows[0]]).random(size, np.float32)
    values *= 0.5 + 0.2 * product
    values += np.array(days) + 9
    values[:, ::7, product::11] = np.nan
    return values


def lazy_cube(steps: int, shape: tuple[int, int], chunk: int) -> xr.Dataset:
    """Three float32 products that are much cheaper to make than ``xcolloc.synthetic``'s."""
    rows = da.arange(steps, chunks=chunk)
    spacing = 360 / shape[1]
    lat, lon = ((np.arange(size) - size / 2 + 0.5) * spacing for size in shape)
    meta = np.empty((0, 0, 0), np.float32)
    options = {"new_axis": [1, 2], "chunks": (rows.chunks[0], *shape), "meta": meta}
    products = {
        name: (("time", "lat", "lon"), rows.map_blocks(_chunk, i, shape, **options), {"units": "K"})
        for i, name in enumerate("abc")
    }
    return xr.Dataset(
        products, {"time": pd.date_range("2001", periods=steps), "lat": lat, "lon": lon}
    )


def memory() -> None:
    for name, work in WORK.items():
        peaks = []
        for steps in (730, 7300):
            with tempfile.TemporaryDirectory() as folder:
                setup = f"folder = {folder!r}\nds = lazy_cube({steps}, (100, 360), 30)\n"
                peaks.append(peak_megabytes(PRELUDE + setup + work))
        target = "near 3.2 or less" if "bootstrap" in name else "at most 1.5"
        report(f"{name}: peak for 20 years over 2 ({peaks[0]:.0f} MB)", peaks[1] / peaks[0], target)
    work = "lazy_cube(2192, (100, 360), 30).tc.extended(bootstrap=1000).compute()"
    report(
        "1 degree, six years, 1000 replicates: peak, MB",
        peak_megabytes(PRELUDE + work),
        "under 2000",
    )


def fifty_gigabytes() -> None:
    cap = "import resource\nresource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9,) * 2)\n"
    work = (
        "result = lazy_cube(7305, (400, 1440), 1).tc.extended().compute()\n"
        "found = result.error_std.median(['lat', 'lon']) * 12**0.5\n"
        "assert abs(found - [0.5, 0.7, 0.9]).max() < 0.01"
    )
    start = time.perf_counter()
    peak = peak_megabytes(cap + PRELUDE + work)
    report("0.25 degree, 50S-50N, 20 years (50 GB), under a cap: peak, MB", peak, "under 4000")
    report(
        "the same: seconds on two threads, making the data included", time.perf_counter() - start
    )


def graphs() -> None:
    calls = {
        "extended": lambda ds: ds.tc.extended(),
        "extended with a bootstrap": lambda ds: ds.tc.extended(bootstrap=1000),
        "ivd": lambda ds: ds.tc.ivd(["a", "b"]),
        "merge": lambda ds: ds.tc.merge(),
    }
    for name, call in calls.items():
        tasks = []
        for steps in (730, 7300):
            ds = lazy_cube(steps, (400, 1440), 1)
            start = time.perf_counter()
            result = call(ds)
            seconds = time.perf_counter() - start
            tasks.append(len(result.__dask_graph__()))
        report(f"{name}: seconds to build on 7,300 one-day chunks", seconds, "under 2")
        report(f"{name}: tasks for 7,300 chunks over 730", tasks[1] / tasks[0], "at most about 10")


START = """
import time
start = time.perf_counter()
import xarray as xr
imported = time.perf_counter()
import xcolloc
ready = time.perf_counter()
import numpy as np
x = np.random.default_rng(0).normal(size=(4, 365, 10, 10))
xr.Dataset({n: (("time", "y", "x"), x[3] + x[i]) for i, n in enumerate("abc")}).tc.extended()
print(imported - start, ready - imported, time.perf_counter() - ready)
"""


def start_up() -> None:
    xarray, own, first = np.median([np.array(run_fresh(START).split(), float) for _ in range(9)], 0)
    report("import xcolloc over import xarray", own / xarray, "under 0.33")
    report("first result, compiling included, over import xarray", first / xarray, "under 5")


if __name__ == "__main__":
    start_up()
    graphs()
    memory()
    fifty_gigabytes()
