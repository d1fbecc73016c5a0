"""Counting the kernels that a batch asks of a GPU."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Estimates for one of our operators: its Triton kernels, and the tensor operations that check and arrange for them.
OPERATOR_LAUNCHES = {"warp": 60, "warp_onto": 25, "trigger": 6, "best_path": 5}
WITHOUT_A_KERNEL = ("empty", "new_empty", "lift_fresh", "_unsafe_view", "_local_scalar_dense")


class Launches(TorchDispatchMode):
    """Each operation of torch on the device counts as one launch, unless it only makes a view or allocates."""

    def __init__(self, is_on_device: Callable[[Tensor], bool] = lambda tensor: tensor.is_cuda) -> None:
        super().__init__()
        self.is_on_device = is_on_device
        self.by_operation: Counter[str] = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__
        tensors = (leaf for leaf in tree_leaves((args, result)) if isinstance(leaf, Tensor))
        if not (operation.is_view or name.startswith(WITHOUT_A_KERNEL)) and any(map(self.is_on_device, tensors)):
            self.by_operation[name] += OPERATOR_LAUNCHES.get(name, 1)
        return result
