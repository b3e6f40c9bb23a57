import numpy as np
import pytest

from tests.chunkings import assert_same, scrambled
from tests.plain import complete
from xcolloc import Flag
from xcolloc.synthetic import world

TERMS = ["true_error", "leaked_signal", "non_orthogonality", "cross_covariance"]
SLOPES = {"a": 1.0, "b": 2.0, "c": 0.5}


def with_truth(**options):
    made = world(**({"steps": 500, "shape": (3, 4), "gaps": 0.05} | options))
    return made.products.assign(t=made.truth)


def long_record(**options):
    return with_truth(
        steps=200_000, shape=(), gaps=0, error_std=[1, 1, 0.5], gain=[1, 2, 0.5], **options
    )


def terms_of(ds, product="a", **options):
    result = ds.tc.decompose(truth="t", **options).sel(product=product)
    return [float(result[name]) for name in TERMS]


@pytest.mark.parametrize("slopes", [None, 1, SLOPES])
@pytest.mark.parametrize(
    "options",
    [{}, {"model": "multiplicative"}, {"pool": {"lat": 2}}],
)
def test_terms_sum_to_the_collocation(slopes, options):
    ds = with_truth(kind="rain", steps=1500)
    ds["t"][::9] = np.nan
    result = ds.tc.decompose(truth="t", slopes=slopes, **options)
    usable = ds.t > 0 if "model" in options else ds.t.notnull()
    expected = ds.where(usable).tc.extended(["a", "b", "c"], **options)
    assert expected.error_variance.notnull().all()
    np.testing.assert_allclose(sum(result[name] for name in TERMS), expected.error_variance)
    assert_same(result[["error_variance", "flag"]], expected[["error_variance", "flag"]])


@pytest.mark.parametrize("slopes", [None, SLOPES])
@pytest.mark.parametrize("zeros", [None, "floor"])
def test_matches_the_equations_on_residuals(slopes, zeros):
    ds = with_truth(shape=(), kind="rain", error_correlation={("a", "c"): 0.4})
    series = [ds[name].values for name in "abct"]
    if zeros:
        series = [np.maximum(x, 0.01 * np.nanmean(x)) for x in series]
    raw = complete(*series)
    *x, t = np.log(raw) if zeros else raw
    b = list(slopes.values()) if slopes else [np.polyfit(t, each, 1)[0] for each in x]
    e = [each - slope * t for each, slope in zip(x, b, strict=True)]
    options = {"model": "multiplicative", "zeros": zeros} if zeros else {}

    def cov(first, second):
        return np.cov(first, second)[0, 1]

    for name, (i, j, k) in zip("abc", [(0, 1, 2), (1, 2, 0), (2, 0, 1)], strict=True):
        cj, ck = cov(x[i], x[k]) / cov(x[j], x[k]), cov(x[i], x[j]) / cov(x[k], x[j])
        dj, dk = b[i] - cj * b[j], b[i] - ck * b[k]
        expected = [
            cov(e[i], e[i]),
            dj * dk * cov(t, t),
            dk * cov(t, e[i] - cj * e[j]) + dj * cov(t, e[i] - ck * e[k]),
            -cj * cov(e[i], e[j]) - ck * cov(e[i], e[k]) + cj * ck * cov(e[j], e[k]),
        ]
        size = raw[i].mean() ** 2 if zeros else 1
        found = terms_of(ds, name, slopes=slopes, **options)
        np.testing.assert_allclose(found, size * np.array(expected), atol=1e-10)


def test_with_no_violation_all_is_true_error():
    np.testing.assert_allclose(terms_of(long_record(), slopes=SLOPES), [1, 0, 0, 0], atol=0.01)


def test_shared_error_shows_as_cross_covariance():
    ds = long_record(error_correlation={("a", "b"): 0.5})
    np.testing.assert_allclose(terms_of(ds, slopes=SLOPES), [1, 0, 0, -0.25], atol=0.01)
    # The third product's scalings are both too small by a fifth, which lets signal through.
    leaked = (0.5 * 0.2) ** 2
    assert terms_of(ds, "c", slopes=SLOPES)[1] == pytest.approx(leaked, rel=0.05)


def test_error_that_follows_the_truth_shows_as_non_orthogonality():
    ds = long_record()
    ds["a"] = ds.a + 0.5 * ds.t
    np.testing.assert_allclose(terms_of(ds, slopes=SLOPES), [1.25, 0.25, -0.5, 0], atol=0.015)
    regressed = ds.tc.decompose(truth="t")
    assert (regressed.non_orthogonality == 0).all()
    np.testing.assert_allclose(regressed.slope, [1.5, 2, 0.5], atol=0.01)


def test_a_negative_variance_keeps_its_terms_and_other_faults_hide_them():
    ds = with_truth(shape=(3,), error_std=[0.2, 1, 1], error_correlation={("a", "b"): 0.9})
    ds["t"][:, 1] = 1.0
    ds["t"][50:, 2] = np.nan
    result = ds.tc.decompose(truth="t", slopes=1, bootstrap=50).sel(product="a")
    expected = [Flag.negative_error_variance, Flag.constant, Flag.too_few_samples]
    assert result.flag.values.tolist() == expected
    for name in [*TERMS, "slope", "cross_covariance_lower"]:
        assert result[name].notnull().values.tolist() == [True, False, False]


def test_intervals_cover_the_true_terms():
    ds = with_truth(
        steps=900, shape=(300,), error_std=[1, 1, 1], error_correlation={("a", "b"): 0.4}
    )
    result = ds.tc.decompose(truth="t", bootstrap=300).sel(product="a")
    for name, true in {"true_error": 1, "cross_covariance": -0.4, "slope": 1}.items():
        covered = (result[f"{name}_lower"] < true) & (true < result[f"{name}_upper"])
        assert 0.91 < covered.mean() < 0.99
    assert not result.flag.any()


def test_lazy_with_a_separate_truth(no_compute):
    ds = with_truth(kind="rain", shape=(4,))
    options = {"model": "multiplicative", "zeros": "floor", "pool": {"station": 3}, "bootstrap": 50}
    lazy = scrambled(ds, 0)
    with no_compute():
        result = lazy.drop_vars("t").tc.decompose(truth=lazy.t, **options)
    assert_same(result, ds.tc.decompose(truth="t", **options))


def test_units():
    ds = with_truth(kind="rain")
    assert ds.tc.decompose(truth="t").leaked_signal.units == "(mm/day)^2"
    assert ds.tc.decompose(truth="t").slope.units == "1"
    assert (
        "units"
        not in ds.tc.decompose(truth=ds.t.assign_attrs(units="m"), products=list("abc")).slope.attrs
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"slopes": {"a": 1, "b": 1}}, "number for 'c'"),
        ({"slopes": SLOPES | {"d": 1}}, "not one of the products"),
        ({"slopes": [1, 2, 3]}, "one each"),
        ({"products": ["a", "b", "t"]}, "also among"),
        ({"products": ["a", "b"]}, "three products"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        with_truth().tc.decompose(truth="t", **options)
