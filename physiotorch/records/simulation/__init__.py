"""Simulated patients, and the corruptions of their signals."""
