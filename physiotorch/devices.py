"""Where tensors are computed."""

import torch


def choose_device(device: str | torch.device) -> torch.device:
    """The named device; for "auto", CUDA if there is one."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(f"device must be auto, cpu, cuda or cuda:N, got {device!r}") from None
    if chosen.type == "mps":
        raise ValueError("device is 'mps', but Apple's MPS lacks the float64 that physiotorch computes in; use the CPU")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device is {str(chosen)!r}, but torch finds {torch.cuda.device_count()} CUDA devices")
    return chosen
