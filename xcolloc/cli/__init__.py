"""The ``xcolloc`` command."""

from xcolloc.cli.running import main

__all__ = ["main"]
