import numpy as np
import pytest
import xarray as xr
from scipy.stats import rankdata

from tests.chunkings import assert_same
from xcolloc import Flag, compare_maps
from xcolloc.synthetic import world


@pytest.fixture
def maps():
    random = np.random.default_rng(0)
    coords = {
        "product": ["a", "b", "c"],
        "lat": np.arange(5.0, 90, 10),
        "lon": np.arange(5.0, 80, 10),
    }
    a = xr.DataArray(random.random((3, 9, 8)).round(1), coords, attrs={"units": "mm"})
    b = a.copy(data=(a.values + random.normal(0.1, 0.2, a.shape)).round(1))
    return tuple(each.where(random.random(a.shape) > 0.1) for each in (a, b))


@pytest.mark.parametrize("area_weighted", [True, False])
def test_matches_plain_numpy(maps, area_weighted):
    a, b = (each.values for each in maps)
    weights = np.cos(np.deg2rad(maps[0].lat.values))[:, None] ** area_weighted * np.ones(8)
    result = compare_maps(*maps, area_weighted=area_weighted)
    ranked = np.isfinite(a + b).all(axis=0)
    same = rankdata(-a[:, ranked], "min", axis=0) == rankdata(-b[:, ranked], "min", axis=0)
    for i in range(3):
        both = np.isfinite(a[i] + b[i])
        x, y, w = a[i][both], b[i][both], weights[both]
        c = np.cov(x, y, aweights=w)
        expected = {
            "correlation": c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]),
            "mean_difference": np.average(x - y, weights=w),
            "rms_difference": np.sqrt(np.average((x - y) ** 2, weights=w)),
            "same_rank": np.average(same[i], weights=weights[ranked]),
            "n_cells": both.sum(),
            "flag": 0,
        }
        assert {name: float(result[name][i]) for name in result} == pytest.approx(expected)
    assert result.rms_difference.units == "mm"


def test_order_and_chunks_change_nothing(maps, no_compute):
    a, b = maps
    other = b.isel(product=[2, 0, 1], lat=slice(None, None, -1)).T.chunk(lon=3, product=1)
    with no_compute():
        result = compare_maps(a.chunk(lat=4), other)
    assert_same(result, compare_maps(a, b))


def test_single_maps(maps):
    a, b = maps
    one = compare_maps(a.sel(product="a"), b.sel(product="b"))
    assert not one.coords
    each = compare_maps(a, b.sel(product="b"))
    assert_same(each.sel(product="a", drop=True), one)
    assert "same_rank" not in each


def test_flags(maps):
    a, b = maps
    a[0] = 0.1
    b[1] = np.inf
    result = compare_maps(a, b)
    assert result.flag.values.tolist() == [Flag.constant, Flag.too_few_samples, 0]
    assert result.correlation.notnull().values.tolist() == [False, False, True]
    assert result.mean_difference.notnull().values.tolist() == [True, False, True]
    a[0] = np.nan
    result = compare_maps(a, b).sel(product="c")
    assert result.flag == Flag.too_few_products.value
    assert result.same_rank.isnull()


def test_triplets_are_kept_and_ranked_among_their_members():
    errors = list(np.random.default_rng(0).uniform(0.4, 1.2, (4, 30)))
    made = world(steps=2000, shape=(30,), error_std=errors)
    direct = made.products.tc.scores(reference=made.truth).correlation
    result = compare_maps(made.products.tc.triplets().correlation, direct)
    expected = compare_maps(made.products.tc.extended(["a", "b", "d"]).correlation, direct)
    one = result.sel(triplet="a-b-d", drop=True)
    assert_same(one.drop_sel(product="c"), expected)
    assert one.flag.sel(product="c") == Flag.too_few_samples.value
    assert (expected.correlation > 0.97).all()
    assert (expected.same_rank > 0.8).all()


def test_products_in_different_units_have_no_ranks():
    ds = world(steps=500, shape=(8,)).products
    ds["b"].attrs["units"] = "m"
    errors = ds.tc.extended().error_std
    assert "same_rank" not in compare_maps(errors, errors)
    assert (
        compare_maps(errors.sel(product="b"), errors.sel(product="b")).rms_difference.units == "m"
    )
    with pytest.raises(ValueError, match="cannot be compared"):
        compare_maps(errors.sel(product="a"), errors.sel(product="b"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.assign_attrs(units="m"), "cannot be compared"),
        (lambda b: b.to_dataset(name="x"), "Select one variable"),
        (lambda b: b.assign_coords(product=["x", "y", "z"]), "no product in common"),
        (lambda b: b.assign_coords(lon=b.lon + 1), "other cells"),
        (lambda b: b.rename(lon="x"), "Both maps must have"),
    ],
)
def test_refusals(maps, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare_maps(maps[0], change(maps[1]))


def test_the_dimensions_of_the_map_are_not_guessed():
    values = xr.DataArray(np.arange(12.0).reshape(3, 4), dims=("season", "basin"))
    with pytest.raises(ValueError, match="dim="):
        compare_maps(values, values)
    assert compare_maps(values, values, dim="basin").correlation.dims == ("season",)
