"""Judging products, and judging collocation itself."""
