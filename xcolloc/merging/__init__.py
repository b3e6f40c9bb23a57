"""Combining products into one."""
