"""Where PyTorch runs."""

import torch

from ris_gym.support.errors import InputError

Device = str | torch.device


def checked_device(device: Device) -> torch.device:
    """Return the device if this machine has it. "auto" is CUDA where there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).partition("\n")[0][:100]
        raise InputError(
            f"PyTorch cannot use device {device!r} here ({cause}); try 'cpu'"
        ) from None
