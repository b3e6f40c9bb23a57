"""What holds for every picture."""

import io
import sys

import matplotlib
import pytest
import xarray as xr
from matplotlib import pyplot

import xcolloc
from tests.results_of_every_kind import THREE, rain, stations
from xcolloc.figures.canvas import with_units

NAME = r"_$\oops{$"
PICTURES = {
    "plot": lambda ds: ds.tc.extended([NAME, *THREE[1:]]).tc.plot("scaled_error_std"),
    "best": lambda ds: ds.tc.extended([NAME, *THREE[1:]]).tc.plot_best(),
    "flags": lambda ds: ds.tc.quadruple(correlated=[(NAME, "era5")]).tc.plot("pair_flag"),
    "series": lambda ds: ds.tc.plot_series(ds.tc.merge([NAME, *THREE[1:]]), site="Pô"),
    "density": lambda ds: xcolloc.plot_density(*[ds.tc.scores(reference="gauge")["rmse"]] * 2),
}


@pytest.mark.parametrize(
    ("picture", "dropped"),
    [*((name, []) for name in PICTURES), ("plot", ["lat", "lon"]), ("best", ["lat", "lon"])],
)
def test_names_stay_text_nothing_is_cut_off_and_no_setting_changes(picture, dropped):
    before = dict(matplotlib.rcParams)
    figure = PICTURES[picture](stations().drop_vars(dropped).rename(imerg=NAME))
    assert dict(matplotlib.rcParams) == before
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    assert f">{NAME}" in svg.getvalue()
    box = figure.get_tightbbox()
    assert (box.min >= 0).all()
    assert (box.max <= figure.get_size_inches()).all()


@pytest.mark.parametrize(
    ("call", "label"),
    [
        (lambda ds: ds.tc.categorical(THREE, threshold=1), "Categorical skill"),
        (lambda ds: ds.tc.merge(THREE), "Weight"),
        (lambda ds: ds.tc.decompose(truth="gauge"), "Error variance"),
    ],
)
def test_a_result_without_correlation_has_its_own_default(call, label):
    assert call(rain(())).tc.plot().axes[0].get_ylabel().startswith(label)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds, result: ds.tc.plot(), "Call it on what an estimator"),
        (lambda ds, result: result.tc.plot("corr"), "no variable 'corr'. Choose one of"),
        (lambda ds, result: result.tc.plot(vmin=1, vmax=0), "vmin must be below"),
        (lambda ds, result: result.tc.plot_weights(), "merge_weights"),
        (lambda ds, result: result.tc.plot_decomposition(), "decompose"),
        (lambda ds, result: result.tc.plot_best(confidence=90), "between 0 and 1"),
        (lambda ds, result: result.sel(product="era5").tc.plot_best(), "has one"),
        (lambda ds, result: result.sel(lat=slice(50, 60)).tc.plot(), "empty"),
        (lambda ds, result: ds.tc.merge().tc.plot_flags(), "isel.*'time'"),
        (lambda ds, result: xr.concat([result] * 13, "year").tc.plot(), "isel.*'year'"),
    ],
)
def test_a_wrong_call_computes_nothing_and_leaves_no_figure(call, message, no_compute):
    ds = rain((2, 3))[THREE].chunk()
    with no_compute(), pytest.raises(ValueError, match=message):
        call(ds, ds.tc.extended())
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    result = rain(()).tc.extended(THREE)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result.tc.plot()


@pytest.mark.parametrize(
    ("units", "shown"),
    [
        ("kg m-2 s-1", "kg m⁻² s⁻¹"),
        ("m**3/m**3", "m³/m³"),
        ("0.1 lg(re 1)", "dB"),
        ("1e-3", "1e-3"),
    ],
)
def test_units_are_set_as_in_print(units, shown):
    assert with_units("error", units).replace("\xa0", " ") == f"Error [{shown}]"
