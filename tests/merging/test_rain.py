from itertools import combinations

import numpy as np
import pytest
import xarray as xr

from tests.records import burkina
from xcolloc import Flag
from xcolloc.synthetic import world

FORMULA = {"nonnegative": False, "keep_dry": False, "keep_mean": False}


def assert_rain_stays_rain(ds, merged, reference):
    assert merged.notnull().all()
    assert merged.min() == 0
    assert (merged.where((ds.to_dataarray() <= 0).all("variable"), 0) == 0).all()
    np.testing.assert_allclose(merged.sum("time"), ds[reference].sum("time"), rtol=1e-9)


@pytest.mark.parametrize("method", ["least_squares", "max_correlation", "equal"])
@pytest.mark.parametrize("days", [1, 5])
def test_the_promises_hold_at_every_burkina_site(data_dir, method, days):
    ds = burkina(data_dir).drop_vars("arc2").coarsen(time=days, boundary="trim").mean()
    assert_rain_stays_rain(ds, ds.tc.merge(method=method, reference="chirps")["merged"], "chirps")


def test_the_bare_formulas_break_them_there(data_dir):
    ds = burkina(data_dir).drop_vars("arc2")
    assert ds.tc.merge(reference="chirps", **FORMULA)["merged"].min() < -0.8
    logs = ds.tc.merge(reference="chirps", method="max_correlation", **FORMULA)["merged"]
    assert (logs.sum("time") / ds["chirps"].sum("time") < 0.8).all()


@pytest.mark.parametrize("method", ["least_squares", "max_correlation"])
@pytest.mark.parametrize("wet_threshold", [None, 0, 1])
def test_the_promises_hold_on_simulated_rain_with_rounded_zeros(method, wet_threshold):
    ds = world(shape=(6,), kind="rain", error_std=[3, 4, 5], gain=[1, 1.3, 0.7]).products
    ds["b"] = ds["b"].where(ds["b"] > 0, -1e-7)
    assert_rain_stays_rain(
        ds, ds.tc.merge(method=method, wet_threshold=wet_threshold)["merged"], "a"
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda ds: ds,
        lambda ds: ds - ds.mean("time"),
        lambda ds: (ds + 3.3).round(),
        lambda ds: ds.assign(a=0.3 + 0.03 * ds.a, b=(30 + 20 * ds.b).clip(0, 100), c=6 + ds.c),
    ],
    ids=["wind", "anomalies", "wind in whole numbers", "soil moisture"],
)
def test_other_quantities_are_not_touched(change):
    ds = change(world(steps=5000, shape=(4,), error_std=[0.6, 0.7, 0.8], gaps=0.2).products)
    xr.testing.assert_equal(ds.tc.merge()["merged"], ds.tc.merge(**FORMULA)["merged"])


def accuracies(errors, threshold):
    made = world(steps=4000, shape=(20,), kind="rain", error_std=errors, smoothness=0)
    merged = made.products.tc.merge(wet_threshold=threshold, fallback="equal")["merged"]
    assert not ((merged > 0) & (merged <= threshold)).any()
    series = [merged, *made.products.values()]
    return [float(((x > threshold) == (made.truth > threshold)).mean()) for x in series]


@pytest.mark.parametrize("threshold", [0, 0.5])
def test_the_vote_beats_similar_inputs_and_is_no_worse_than_a_far_better_one(threshold):
    vote, *inputs = accuracies([4, 4.5, 5], threshold)
    assert vote > max(inputs) + 0.01
    vote, best, *_ = accuracies([1, 9, 9], threshold)
    assert vote >= best


@pytest.mark.parametrize("method", ["least_squares", "max_correlation", "equal"])
@pytest.mark.parametrize(("products", "wet_threshold"), [(3, None), (3, 0.5), (4, None)])
def test_every_subset_of_the_products_keeps_the_total(method, products, wet_threshold):
    errors, gain = [3, 4, 5, 4][:products], [1, 1.3, 0.7, 1][:products]
    ds = world(shape=(3,), kind="rain", error_std=errors, gain=gain).products
    weights = ds.tc.merge_weights(method=method, wet_threshold=wet_threshold)
    subsets = [gone for size in range(products) for gone in combinations(ds, size)]
    # The same record once for each subset, so that products come and go within one call.
    parts = [ds.assign({name: ds[name] * np.nan for name in gone}) for gone in subsets]
    record = xr.concat([part.drop_vars("time") for part in parts], "time")
    result = record.tc.merge(weights=weights)
    totals = result["merged"].values.reshape(len(subsets), -1, 3).sum(axis=1)
    np.testing.assert_allclose(totals / ds["a"].sum("time").values, 1, rtol=1e-6)
    assert not (result["flag"] & Flag.mean_not_kept).any()


def test_with_five_products_incomplete_steps_of_rain_are_flagged():
    for kind, doubted in (({"kind": "rain"}, True), ({}, False)):
        ds = world(shape=(3,), error_std=[1, 1, 1, 1, 1], gaps=0.05, **kind).products
        result = ds.tc.merge()
        flagged = (result["flag"] & Flag.mean_not_kept) != 0
        np.testing.assert_array_equal(flagged, doubted & (result["n_products"] < 5))
