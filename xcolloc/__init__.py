"""Collocation analysis for xarray. Importing the package registers ``Dataset.tc``."""

from xcolloc._version import __version__

__all__ = ["__version__"]
