"""Moments and their bootstrap, reduced over chunks."""
