"""``Dataset.tc``: the functions of the package as methods."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar

import xarray as xr

from xcolloc.estimators.calibration import calibrate
from xcolloc.estimators.categorical import categorical
from xcolloc.estimators.extended import extended
from xcolloc.estimators.instrumental import eivd, ivd, ivs
from xcolloc.estimators.multiple import multiple, quadruple
from xcolloc.estimators.summaries import rank, summary
from xcolloc.estimators.triplets import triplets
from xcolloc.figures.categories import plot_best, plot_flags
from xcolloc.figures.decomposition import plot_decomposition
from xcolloc.figures.estimates import plot, plot_weights
from xcolloc.figures.series import plot_series
from xcolloc.merging.merging import merge
from xcolloc.merging.weights import merge_weights
from xcolloc.validation.decomposition import decompose
from xcolloc.validation.diagnosing.diagnosis import diagnose
from xcolloc.validation.scores import scores

P = ParamSpec("P")
R = TypeVar("R")


def _method(
    function: Callable[Concatenate[xr.Dataset, P], R],
) -> Callable[Concatenate["CollocationAccessor", P], R]:
    """The function as a method, with its signature and docstring."""

    @functools.wraps(function)
    def method(self: "CollocationAccessor", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return function(self._ds, *args, **kwargs)

    return method


@xr.register_dataset_accessor("tc")
class CollocationAccessor:
    """``ds.tc.f(...)`` is ``xcolloc.f(ds, ...)``."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    extended = _method(extended)
    ivd = _method(ivd)
    ivs = _method(ivs)
    eivd = _method(eivd)
    quadruple = _method(quadruple)
    multiple = _method(multiple)
    triplets = _method(triplets)
    categorical = _method(categorical)
    calibrate = _method(calibrate)
    decompose = _method(decompose)
    scores = _method(scores)
    merge = _method(merge)
    merge_weights = _method(merge_weights)
    diagnose = _method(diagnose)
    summary = _method(summary)
    rank = _method(rank)
    plot = _method(plot)
    plot_best = _method(plot_best)
    plot_decomposition = _method(plot_decomposition)
    plot_flags = _method(plot_flags)
    plot_series = _method(plot_series)
    plot_weights = _method(plot_weights)
