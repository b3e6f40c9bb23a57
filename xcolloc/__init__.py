"""Collocation analysis for xarray. Importing the package registers ``Dataset.tc``.

The public names are listed in ``__init__.pyi``, and each is imported when it is first used. The
modules that define them are not public.
"""

import lazy_loader

from xcolloc import accessor  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
