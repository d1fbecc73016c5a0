"""Metrics and the papers' experiments. Use them through `physiotorch evaluate`."""
