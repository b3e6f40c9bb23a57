"""``Dataset.tc``: the functions of the package as methods."""

import functools
import importlib
from typing import Any

import xarray as xr


class _Method:
    """The public function of the same name, with its signature and docstring."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, accessor: Any, owner: type) -> Any:
        function = getattr(importlib.import_module("xcolloc"), self._name)

        @functools.wraps(function)
        def method(self: "CollocationAccessor", /, *args: Any, **kwargs: Any) -> Any:
            return function(self._ds, *args, **kwargs)

        setattr(owner, self._name, method)
        return getattr(owner if accessor is None else accessor, self._name)


@xr.register_dataset_accessor("tc")
class CollocationAccessor:
    """``ds.tc.f(...)`` is ``xcolloc.f(ds, ...)``."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds

    extended = _Method()
    ivd = _Method()
    ivs = _Method()
    eivd = _Method()
    quadruple = _Method()
    multiple = _Method()
    triplets = _Method()
    categorical = _Method()
    calibrate = _Method()
    decompose = _Method()
    scores = _Method()
    merge = _Method()
    merge_weights = _Method()
    diagnose = _Method()
    summary = _Method()
    rank = _Method()
    plot = _Method()
    plot_best = _Method()
    plot_decomposition = _Method()
    plot_flags = _Method()
    plot_series = _Method()
    plot_weights = _Method()
