"""Collocation methods: labelled input, labelled result."""
