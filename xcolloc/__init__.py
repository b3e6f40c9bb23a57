"""Collocation analysis for xarray. Importing the package registers ``Dataset.tc``.

The names listed here are the public interface. The modules that define them are not.
"""

from xcolloc import accessor, synthetic, tutorial  # noqa: F401
from xcolloc._version import __version__
from xcolloc.estimators.calibration import calibrate
from xcolloc.estimators.categorical import categorical
from xcolloc.estimators.extended import extended
from xcolloc.estimators.instrumental import eivd, ivd, ivs
from xcolloc.estimators.multiple import multiple, quadruple
from xcolloc.estimators.summaries import rank, summary
from xcolloc.estimators.triplets import triplets
from xcolloc.figures.categories import plot_best, plot_flags
from xcolloc.figures.decomposition import plot_decomposition
from xcolloc.figures.density import plot_density
from xcolloc.figures.estimates import plot, plot_weights
from xcolloc.figures.series import plot_series
from xcolloc.kernels.flags import Flag
from xcolloc.merging.climatology import scale_to_climatology
from xcolloc.merging.disaggregation import disaggregate
from xcolloc.merging.merging import merge
from xcolloc.merging.weights import merge_weights
from xcolloc.prepare.aggregation import aggregate
from xcolloc.prepare.anomalies import anomalies
from xcolloc.prepare.collocating import collocate
from xcolloc.prepare.opening import open_product
from xcolloc.prepare.projecting import to_projected
from xcolloc.prepare.regridding import regrid
from xcolloc.prepare.stations import grid_stations
from xcolloc.prepare.units import convert_units
from xcolloc.reduction.settings import Bootstrap
from xcolloc.soil.balance import soil_water_balance
from xcolloc.soil.calibration import calibrate_sm2rain
from xcolloc.soil.filtering import exponential_filter
from xcolloc.soil.inversion import sm2rain
from xcolloc.soil.loss import fit_loss_function
from xcolloc.validation.decomposition import decompose
from xcolloc.validation.diagnosing.diagnosis import Diagnosis, diagnose
from xcolloc.validation.diagnosing.findings import Finding
from xcolloc.validation.maps import compare_maps
from xcolloc.validation.scores import scores

__all__ = [
    "Bootstrap",
    "Diagnosis",
    "Finding",
    "Flag",
    "__version__",
    "aggregate",
    "anomalies",
    "calibrate",
    "calibrate_sm2rain",
    "categorical",
    "collocate",
    "compare_maps",
    "convert_units",
    "decompose",
    "diagnose",
    "disaggregate",
    "eivd",
    "exponential_filter",
    "extended",
    "fit_loss_function",
    "grid_stations",
    "ivd",
    "ivs",
    "merge",
    "merge_weights",
    "multiple",
    "open_product",
    "plot",
    "plot_best",
    "plot_decomposition",
    "plot_density",
    "plot_flags",
    "plot_series",
    "plot_weights",
    "quadruple",
    "rank",
    "regrid",
    "scale_to_climatology",
    "scores",
    "sm2rain",
    "soil_water_balance",
    "summary",
    "synthetic",
    "to_projected",
    "triplets",
    "tutorial",
]
