"""Calls from the processes that read and write to the one that owns the device."""

from collections.abc import Callable
from typing import TypeVar

Method = TypeVar("Method", bound=Callable)


def on_device(method: Method) -> Method:
    """Mark a job's method that uses the device. Its arguments and its result are on the CPU, and can be pickled."""
    return method
