"""Simulated products with a known truth, for trying methods and testing workflows."""

from xcolloc.synthetic.worlds import World, world

__all__ = ["World", "world"]
