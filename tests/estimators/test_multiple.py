from itertools import permutations

import numpy as np
import pytest
import xarray as xr
from pytesmo.metrics import ecol

from tests import plain
from tests.chunkings import assert_same
from xcolloc import Flag
from xcolloc.synthetic import world

CASES = [
    (4, []),
    (4, [("a", "c")]),
    (5, [("a", "b"), ("c", "d")]),
    (6, [("a", "b"), ("a", "c"), ("b", "c")]),
    (10, [("a", "j"), ("b", "c"), ("c", "d")]),
]


def simulated(k, pairs, steps=3000):
    return world(
        steps=steps,
        shape=(),
        error_std=np.linspace(0.5, 0.9, k),
        gain=np.linspace(0.8, 1.5, k),
        error_correlation=dict.fromkeys(pairs, 0.4),
    )


def least_squares(c, pairs):
    """Chen and Crow's system y = A x, with a signal and an error unknown per variance and pair."""
    k = len(c)
    unknowns = [(i, i) for i in range(k)] + pairs
    free = [p for p in permutations(range(k), 2) if p not in pairs and p[::-1] not in pairs]
    unit = np.eye(2 * len(unknowns))
    rows, y = [], []
    for u, (i, j) in enumerate(unknowns):
        rows.append(unit[u] + unit[len(unknowns) + u])
        y.append(c[i, j])
        for m, n in free:
            if (i, m) in free and (j, n) in free:
                rows.append(unit[u])
                y.append(c[i, m] * c[j, n] / c[m, n])
    return np.linalg.lstsq(np.array(rows), y)[0][len(unknowns) :]


@pytest.mark.parametrize(("k", "pairs"), CASES)
def test_the_explicit_least_squares_system_agrees(k, pairs):
    ds = simulated(k, pairs).products
    result = ds.tc.multiple(correlated=pairs)
    indexes = [tuple(list(ds).index(name) for name in pair) for pair in pairs]
    expected = least_squares(np.cov(ds.to_dataarray()), indexes)
    np.testing.assert_allclose(
        [*result["error_variance"], *result.get("error_covariance", [])], expected
    )


@pytest.mark.parametrize(("k", "pairs"), CASES[:3])
def test_pytesmo_agrees(k, pairs):
    ds = simulated(k, pairs).products
    expected = ecol(ds.to_dataframe(), correlated=[list(p) for p in pairs] or None, abs_est=False)
    for method in ["multiple", "quadruple"][: 1 + (k == 4)]:
        result = getattr(ds.tc, method)(correlated=pairs)
        np.testing.assert_allclose(result["error_variance"], [expected[f"err_{p}"] for p in ds])
        np.testing.assert_allclose(result["snr"], [expected[f"snr_{p}"] for p in ds])
        for a, b in pairs:
            found = result["error_correlation"].sel(pair=f"{a}-{b}")
            assert found == pytest.approx(expected[f"err_corr_{a}_{b}"])


@pytest.mark.parametrize(("k", "pairs"), CASES[1:])
def test_known_errors_and_their_correlations_are_recovered(k, pairs):
    known = simulated(k, pairs, steps=40_000)
    result = known.products.assign(b=-known.products["b"]).tc.multiple(correlated=pairs)
    np.testing.assert_allclose(result["error_std"], known.error_std, rtol=0.03)
    signs = [-1 if "b" in pair else 1 for pair in pairs]
    np.testing.assert_allclose(result["error_correlation"], 0.4 * np.array(signs), atol=0.03)
    gains = np.linspace(0.8, 1.5, k) * np.where(np.arange(k) == 1, -1, 1)
    np.testing.assert_allclose(result["scale"], 0.8 / gains, rtol=0.02)


@pytest.mark.parametrize("model", ["additive", "multiplicative"])
def test_with_three_products_multiple_is_extended(model):
    ds = world(steps=150, shape=(80,), error_std=[0.2, 1, 3], gain=[1, -1, 2], offset=4).products
    options = {"model": model, "reference": "b"}
    assert_same(ds.tc.multiple(**options), ds.tc.extended(**options))


def test_quadruple_averages_its_scenarios_and_the_opposite_pair_shows_the_same_fault():
    ds = simulated(4, [("a", "b")], steps=20_000).products
    pairs = [("a", "b"), ("c", "d"), ("a", "c")]
    result = ds.tc.quadruple(correlated=pairs)
    each = [ds.tc.multiple(correlated=[pair]) for pair in pairs]
    assert_same(result["error_variance"], sum(one["error_variance"] for one in each) / 3)
    assert_same(
        result["error_correlation"], xr.concat([r["error_correlation"] for r in each], "pair")
    )
    assert (result["error_correlation"].sel(pair=["a-b", "c-d"]) > 0.2).all()


def test_an_error_correlation_beyond_one_is_flagged():
    ds = world(steps=300, shape=(200,), error_std=[0.15, 0.15, 1, 1]).products
    result = ds.tc.quadruple(correlated=[("a", "b")]).isel(pair=0)
    variances = result["error_variance"].sel(product=["a", "b"])
    beyond = (variances > 0).all("product") & (
        result["error_covariance"] ** 2 > variances.prod("product")
    )
    assert beyond.any()
    assert ((result["pair_flag"] == Flag.out_of_range) == beyond).all()


def test_pairs_that_leave_no_equation_are_refused_by_name():
    ds = simulated(4, []).products
    with pytest.raises(ValueError, match=r"\['a-b', 'c-d'\].*the error of 'a'"):
        ds.tc.multiple(correlated=[("a", "b"), ("c", "d")])
    with pytest.raises(ValueError, match="eivd"):
        ds.tc.multiple(["a", "b", "c"], correlated=[("a", "b")])


def test_each_triplet_uses_its_own_samples():
    ds = world(shape=(2,), error_std=[0.5, 0.6, 0.7, 0.8], gaps=[0, 0.1, 0.2, 0.5]).products
    result = ds.tc.triplets(reference="b", bootstrap=50)
    assert result["reference"].values.tolist() == ["b", "b", "a", "b"]
    for label, reference in zip(result["triplet"].values, result["reference"].values, strict=True):
        names = label.split("-")
        one = result.sel(triplet=label, drop=True)
        assert_same(
            one.sel(product=names), ds.tc.extended(names, reference=reference, bootstrap=50)
        )
        assert (one["flag"].drop_sel(product=names) == Flag.absent).all()
    chosen = ds.tc.triplets([("d", "a", "b")]).isel(triplet=0, station=0)
    plain.assert_matches(chosen, plain.extended(*(ds[name][:, 0] for name in "dab")))


def test_triplets_read_each_chunk_once():
    reads = []

    def read(chunk):
        reads.append(1)
        return chunk

    ds = world(shape=(2,), error_std=[0.5] * 5, chunks=365).products
    ds = ds.map(lambda x: x.copy(data=x.data.map_blocks(read, meta=x.data._meta)))
    ds.tc.triplets().compute()
    assert len(reads) == 5 * 4


def test_the_summary_of_triplets_shows_who_moves():
    shared = world(steps=5000, shape=(5,), error_std=[0.7] * 4, error_correlation={("c", "d"): 0.7})
    clean = world(steps=5000, shape=(5,), error_std=[0.7] * 4)
    result = shared.products.tc.triplets()
    assert result.tc.summary().loc["c", "correlation_range"] > 0.1
    assert clean.products.tc.triplets().tc.summary()["correlation_range"].max() < 0.02
    assert len(result.tc.summary(by="triplet")) == 12
    assert result.tc.rank().sel(triplet="a-b-c").sum("product").values.tolist() == [6] * 5


def test_categorical_skill_follows_balanced_accuracy():
    random = np.random.default_rng(0)
    wet = random.random(100_000) < 0.3
    hits, rejections = np.array([0.9, 0.6, 0.95]), np.array([0.8, 0.95, 0.6])
    chance = np.where(wet, hits[:, None], 1 - rejections[:, None])
    ds = xr.Dataset(
        {n: ("time", random.random(wet.size) < p) for n, p in zip("abc", chance, strict=True)}
    )
    result = ds.tc.categorical(threshold=0.5, bootstrap=50)
    np.testing.assert_allclose(result["skill"], (hits + rejections - 1) * 2 * 0.21**0.5, atol=0.01)
    assert result["probability_best"][0] == 1
    # A float32 value that is written as the threshold is not above it.
    amounts = ds.map(lambda x: x.astype("float32") * 5 + np.float32(0.1))
    assert_same(amounts.tc.categorical(threshold=0.1)["skill"], result["skill"])
