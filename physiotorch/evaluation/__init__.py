"""Metrics of beats and of binary decisions. Each task's experiments are in its folder of `training`."""
