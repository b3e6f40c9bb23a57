"""One call's result as the next call's input: what the data are must not get lost on the way."""

import numpy as np
import pytest
import xarray as xr

import xcolloc
from xcolloc.synthetic import world

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")


@pytest.fixture(scope="module")
def rain():
    return world(kind="rain", shape=(2, 2)).products


def soil_of(rain):
    return xcolloc.soil_water_balance(rain, capacity=200, drainage=15, exponent=2)


PAIRINGS = {
    "scores": lambda a, b: a.to_dataset(name="p").tc.scores(reference=b),
    "scaling": xcolloc.scale_to_climatology,
    "disaggregate": lambda a, b: xcolloc.disaggregate(xcolloc.aggregate(a, "pentad"), b),
    "maps": lambda a, b: xcolloc.compare_maps(a.mean("time"), b.mean("time")),
}


@pytest.mark.parametrize("pair", PAIRINGS.values(), ids=PAIRINGS)
def test_a_finer_grid_with_the_same_centres_is_another_grid(pair):
    centres = 0.05 + 0.1 * np.arange(10)
    fine = world(kind="rain", shape=(10, 10), steps=730).truth
    fine = fine.assign_coords(lat=centres, lon=centres)
    with pytest.raises(ValueError, match=r"finer grid: its 'lat' has steps of 0\.1, not 0\.5"):
        pair(xcolloc.regrid(fine, 0.5), fine)
    part = fine.isel(lat=[0, 1, 5], lon=slice(2, 5))
    xr.testing.assert_equal(pair(part, fine), pair(part, part))


@pytest.mark.parametrize("pair", PAIRINGS.values(), ids=PAIRINGS)
@pytest.mark.parametrize(
    ("labels", "shift", "same"),
    [([0, 1, 2], 0.1, False), ([*"xyz"], 0.1, True), ([*"xyz"], 3, False), ([0, 1, 2], 360, True)],
)
def test_stations_with_the_same_labels_must_be_in_the_same_place(rain, pair, labels, shift, same):
    coords = {"time": rain.time, "site": labels, "lat": ("site", [1, 2, 3.0])}
    values = rain.a.values.reshape(-1, 4)[:, :3]
    first = xr.DataArray(values, coords, ("time", "site"), attrs={"units": "mm/day"})
    first.coords["lon"] = ("site", [-5, -6, -7.0])
    second = first.assign_coords(lon=first.lon + shift)
    if same:
        xr.testing.assert_equal(pair(first, second), pair(first, first))
    else:
        with pytest.raises(ValueError, match="its 'lon' differs"):
            pair(first, second)


def test_two_kinds_of_pentad_are_not_scored_against_each_other(rain):
    ours, theirs = (xcolloc.aggregate(rain.a, name) for name in ("pentad", "chirps-pentad"))
    with pytest.raises(ValueError, match="different periods"):
        ours.to_dataset().tc.scores(reference=theirs)
    with pytest.raises(ValueError, match="other intervals"):
        ours[:6].to_dataset().tc.scores(reference=theirs[:6])


def test_stacked_and_selected_cells_give_the_numbers_of_the_grid():
    errors = np.linspace(0.2, 1.5, 9)[:, None] * np.ones(4)
    ds = world(shape=(9, 4), error_std=[errors, 0.5, 0.5]).products
    ds = ds.assign_coords(lat=np.arange(5, 90, 10.0), lon=np.arange(4) * 10.0)
    stacked = ds.stack(cell=["lat", "lon"])
    tables = [each.tc.extended().tc.summary().error_std for each in (ds, stacked)]
    np.testing.assert_allclose(*tables)
    merged = ds.tc.merge().merged
    rmse = ds.tc.scores(reference=merged).rmse
    found = stacked.tc.scores(reference=stacked.tc.merge().merged).rmse
    np.testing.assert_allclose(found.unstack(), rmse)
    np.testing.assert_allclose(
        ds.isel(lat=2, lon=1).tc.scores(reference=merged).rmse, rmse[:, 2, 1]
    )


def test_anomalies_stay_anomalies_and_are_not_taken_for_amounts(rain):
    departures = xcolloc.anomalies(rain, window="31D")
    merged = departures.tc.merge().merged
    assert (abs(departures.tc.scores(reference=merged).bias) < 0.05).all()
    for call in (
        lambda: rain.tc.scores(reference=merged),
        lambda: departures.tc.merge(weights=rain.tc.merge_weights()),
        lambda: rain.tc.merge(weights=departures.tc.merge_weights()),
        lambda: departures.tc.extended(model="multiplicative"),
        lambda: soil_of(merged),
        lambda: xcolloc.sm2rain(xcolloc.anomalies(soil_of(rain.a))),
    ):
        with pytest.raises(ValueError, match="anomalies"):
            call()


def test_volumetric_moisture_stays_so_after_a_merge_or_the_filter(rain):
    content = 5 + 40 * soil_of(rain.a).drop_attrs()
    noise = np.random.default_rng(0).normal(0, 0.2, (3, *content.shape))
    attrs = {"units": "%", "long_name": "Volumetric soil moisture", "cell_methods": "time: point"}
    ds = xr.Dataset(
        {n: (content + e).assign_attrs(attrs) for n, e in zip("abc", noise, strict=True)}
    )
    for made in (ds.tc.merge().merged, xcolloc.exponential_filter(ds.a, characteristic_time=2)):
        expected = xcolloc.sm2rain(made, saturation_range="record")
        xr.testing.assert_equal(xcolloc.sm2rain(made), expected)


def test_a_regridded_fit_keeps_its_range_and_a_lost_range_is_noticed(rain):
    content = (0.05 + 0.4 * soil_of(rain.a)).assign_attrs(units="m3 m-3")
    fit = xcolloc.calibrate_sm2rain(content, rain.a)[["capacity", "drainage", "exponent"]]
    month = content.sel(time="2018-03")
    moved = xcolloc.regrid(fit, content, method="nearest")
    xr.testing.assert_equal(xcolloc.sm2rain(month, **moved), xcolloc.sm2rain(month, **fit))
    loss = xcolloc.fit_loss_function(content)
    for lost in (fit.reset_coords(drop=True), {"loss": loss.reset_coords(drop=True)}):
        with pytest.raises(ValueError, match="lost their coordinates"):
            xcolloc.sm2rain(month, **lost)


def test_errors_of_temperature_are_converted_without_the_offset():
    ds = world(shape=(3, 3), offset=280).products
    ds = ds.assign({name: x.assign_attrs(units="K") for name, x in ds.items()})
    errors, merged = ds.tc.extended().error_std, ds.tc.merge()
    differences = xcolloc.compare_maps(errors, errors.copy(data=2 * errors)).rms_difference
    for spread in (errors, ds.tc.scores(reference="a").bias, merged.error_std, differences):
        np.testing.assert_allclose(xcolloc.convert_units(spread, "degC"), spread)
        np.testing.assert_allclose(xcolloc.convert_units(spread, "degF"), 1.8 * spread)
    np.testing.assert_allclose(xcolloc.convert_units(merged.merged, "degC"), merged.merged - 273.15)
