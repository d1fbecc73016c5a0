"""Beats, signal quality, pressure forecasts and false alarms from ICU waveforms, in PyTorch."""

import lazy_loader

# The names of `__init__.pyi` are imported on first use, so that `--help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
