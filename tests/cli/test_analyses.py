import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xcolloc

pytestmark = pytest.mark.usefixtures("folder")
THREE = "a=a.nc b=b.nc c=c.nc"


def same(path, expected):
    saved = xr.load_dataset(path, decode_coords="all")
    for name, da in expected.items():
        assert_allclose(saved[name], da, rtol=1e-9, atol=1e-12, err_msg=name)
    return saved


def test_extended_finds_prints_and_saves_the_errors(run):
    outcome = run("extended c=c.nc --output out.nc a=a.nc:precip b=b.nc")
    assert outcome.status == 0
    saved = xr.load_dataset("out.nc")
    assert_array_equal(saved["product"], ["c", "a", "b"])
    assert_allclose(saved.error_std.mean(["lat", "lon"]), [0.8, 0.3, 0.5], rtol=0.04)
    (row,) = (line.split() for line in outcome.out.splitlines() if line.startswith("c "))
    assert float(row[1]) == pytest.approx(0.8, rel=0.04)
    assert "730 time, 4 lat, 6 lon, labelled 2015-01-01 to 2016-12-30" in outcome.out
    assert outcome.err == f"Estimating [{'#' * 40}] 100%\n"
    assert saved.attrs["history"].endswith("extended c=c.nc --output out.nc a=a.nc:precip b=b.nc")
    assert list(json.loads(saved.attrs["xcolloc_preparation"])) == ["c", "a", "b"]


def test_options_reach_the_library(run):
    outcome = run(
        f"extended {THREE} --grid 2 --period 5D --origin 2015-01-02 --units mm --regrid bilinear "
        "--min-time-coverage 0.5 --reference b --model multiplicative --zeros floor --pool lon=2 "
        "--min-samples 20 --significance none --bootstrap 30 --seed 4 --block 6 --confidence 0.8 "
        "-q -o out.nc"
    )
    assert (outcome.status, outcome.err) == (0, "")
    ds = xcolloc.collocate(
        {name: f"{name}.nc" for name in "abc"},
        **{"grid": 2, "period": "5D", "origin": "2015-01-02", "units": "mm"},
        **{"method": "bilinear", "min_time_coverage": 0.5},
    )
    expected = ds.tc.extended(
        **{"reference": "b", "model": "multiplicative", "zeros": "floor", "pool": {"lon": 2}},
        **{"min_samples": 20, "significance": None},
        bootstrap=xcolloc.Bootstrap(30, seed=4, block=6, confidence=0.8),
    ).compute()
    assert expected.error_std_upper.notnull().all()
    assert same("out.nc", expected).error_std.units == "mm"


def test_ivd(run, world):
    assert run("ivd a=a.nc b=b.nc --lag 2 -o out.zarr").status == 0
    same("out.zarr", world.products.tc.ivd(["a", "b"], lag=2))


def test_quadruple_prints_the_shared_error(run, world):
    outcome = run(f"quadruple {THREE} d=d.nc --correlated c,d -o out.nc")
    same("out.nc", world.products.tc.quadruple(correlated=[("c", "d")]))
    printed = outcome.out.partition("Error correlation of c-d: ")[2].split()[0]
    assert float(printed) == pytest.approx(0.5, abs=0.04)


@pytest.mark.parametrize("suffix", ["nc", "zarr"])
def test_merging_and_saved_weights(run, refused, world, suffix):
    expected = world.products.tc.merge(["a", "b", "c"], reference="b")
    line = f"merge {THREE} --open a.chunks=time=200"
    run(f"{line} --reference b --bootstrap 20 --save-weights w.{suffix} -o one.{suffix}")
    saved = same(f"one.{suffix}", expected)
    assert (saved.weight_lower < saved.weight_upper).all()
    assert run(f"{line} --weights w.{suffix} -o two.{suffix}").status == 0
    same(f"two.{suffix}", expected)
    assert "fitted with" in refused(f"{line} --weights w.{suffix} --reference c -q")
    assert "the input" in refused(f"{line} --weights w.{suffix} -o w.{suffix} --overwrite")


def test_diagnose_fails_on_a_finding_only_if_strict(run):
    assert run(f"diagnose {THREE} --strict").status == 0
    xr.load_dataarray("b.nc").shift(time=1).to_netcdf("b.nc")
    assert run(f"diagnose {THREE}").status == 0
    outcome = run(f"diagnose {THREE} --strict -o cells.nc")
    assert outcome.status == 3
    assert "time_shift: b" in outcome.out
    assert "time_shift: b" in xr.load_dataset("cells.nc").attrs["comment"]


@pytest.mark.parametrize(
    ("line", "label"),
    [("extended --plot-variable error_std", "Error standard deviation"), ("merge", "Weight")],
)
def test_plot(run, folder, line, label):
    assert run(f"{line} {THREE} --plot map.svg").status == 0
    assert label in (folder / "map.svg").read_text()


def test_a_result_without_estimates_is_pointed_out(run):
    outcome = run(f"extended {THREE} --period MS -q")
    assert "too_few_samples" in outcome.out
    assert outcome.err.startswith("xcolloc: warning: No cell has an estimate.")


@pytest.mark.parametrize("grid", ["coarse.nc", "coarse.tif", "b"])
def test_the_grid_of_a_file_or_product(run, grid):
    import rioxarray  # noqa: F401

    coarse = xcolloc.regrid(xr.load_dataarray("b.nc"), 2.0)
    coarse.to_netcdf("b.nc")
    coarse[0].drop_vars("time").to_netcdf("coarse.nc")
    coarse[0].drop_vars("time").rename(lat="y", lon="x").rio.to_raster("coarse.tif")
    xcolloc.regrid(xr.load_dataarray("c.nc"), 4.0, min_coverage=0).to_netcdf("c.nc")
    assert run(f"extended {THREE} --grid {grid} -o out.nc").status == 0
    assert_array_equal(xr.load_dataset("out.nc").lon, np.arange(-3, 4, 2))


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("", "COMMAND"),
        ("triple a=a.nc", "invalid choice"),
        ("extended a=a.nc b=b.nc", "takes 3 products, but got 2: a, b. For 2, use ivd."),
        ("merge a=a.nc", "2 or more"),
        (f"extended {THREE} --bootstrap 0", "--bootstrap"),
        (f"extended {THREE} --seed 1", "--seed needs --bootstrap"),
        (f"extended {THREE} --zeros floor", "--model multiplicative"),
        (f"extended {THREE} --pool 2", "lat=2,lon=2"),
        (f"extended {THREE} --reference e -o out.nc", "'e'"),
        (f"extended {THREE} --period fortnight", "fortnight"),
        (f"extended {THREE} --period 6h", "Product 'a'"),
        (f"extended {THREE} --units K", "Product 'a'"),
        (f"extended {THREE} --grid ease", "ease2-36km"),
        (f"extended {THREE} --grid absent.nc", "no file absent.nc"),
        (f"extended {THREE} --plot p.png --plot-variable rmse", "error_std"),
        (f"extended {THREE} --scheduler thread", "expected threads"),
        (f"extended {THREE} --scheduler synchronous --workers 2", "--workers"),
        (f"quadruple {THREE} d=d.nc --correlated c", "two names"),
        (f"merge {THREE} --min-products 4", "min_products=4"),
        (f"merge {THREE} --weights d.nc", "merge_weights"),
    ],
)
def test_a_mistake_gets_one_line(refused, line, said):
    assert said in refused(line)


def test_an_error_of_several_lines_becomes_one(refused):
    later = xr.load_dataarray("c.nc")
    later.assign_coords(time=later.time + np.timedelta64(3653, "D")).to_netcdf("c.nc")
    line = refused(f"extended {THREE}")
    assert "2015" in line
    assert "2025" in line


def test_traceback_shows_the_error_itself(run):
    with pytest.raises(FileNotFoundError):
        run("ivd a=a.nc b=absent.nc --traceback")
