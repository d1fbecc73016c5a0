"""`python -m benchmarks.dtw_kernels`: compile the Triton kernels for real GPUs, and count what they use. Needs none."""

import re
import subprocess
from collections.abc import Callable, Iterator
from tempfile import NamedTemporaryFile
from typing import Any
from unittest.mock import patch

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import mangle_type

from physiotorch.beats import viterbi_gpu
from physiotorch.dtw import triton_backend as backend
from physiotorch.dtw.problem import Problem, make_problem
from physiotorch.quality import segments_gpu, trigger_gpu

# Each target is (back end, architecture, threads in a warp).
TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx942": GPUTarget("hip", "gfx942", 64),
}
PAIRS = 12_000  # the beats of 32 records of five minutes


def problem(channels: int, n: int, band: int | None, step: str = "classic", pairs: int = PAIRS) -> Problem:
    x = torch.zeros(pairs, channels, n)
    return make_problem(x, x, None, None, None, step, "sqeuclidean", band)


def with_path(task: Problem) -> None:
    _, moves = backend.accumulate(task, True)
    backend.trace(task, moves, task.y_lengths, torch.full((task.sizes[0], 1, 2), -1))


CASES: dict[str, Callable[[], object]] = {
    "beats: 4 x 32, band 2": lambda: backend.accumulate(problem(4, 32, 2), False),
    "12 leads: 12 x 32, band 2": lambda: backend.accumulate(problem(12, 32, 2), False),
    "quality: 2 x 20, band 4": lambda: backend.accumulate(problem(2, 20, 4), False),
    "alarms: 1 x 32, band 2": lambda: backend.accumulate(problem(1, 32, 2), False),
    "1 x 64, no band, paths": lambda: with_path(problem(1, 64, None, pairs=256)),
    "one pair, slope, path": lambda: backend.accumulate(problem(2, 200, None, "slope", 1), True),
    "soft, gradients": lambda: backend.soften(problem(2, 100, None, pairs=1), 1.0, True),
    "search": lambda: backend.scan(problem(2, 100, None, pairs=1)),
    "Viterbi": lambda: viterbi_gpu.run(torch.zeros(32, 400, 11)),
    "pulse trigger": lambda: trigger_gpu.run(*torch.zeros(2, 32, 400), *torch.zeros(2, 32), 0.25),
    "piecewise segments": lambda: segments_gpu.run(*torch.zeros(2, 64, 40)),
}


def launches(case: Callable[[], object]) -> Iterator[tuple[Any, dict[str, Any], int]]:
    """Each kernel that the back end would launch, its arguments, and its warps."""
    with patch.object(backend, "launch") as launch:
        case()
    for (kernel, _, *arguments), options in launch.call_args_list:
        warps = options.pop("num_warps")
        yield kernel, dict(zip(kernel.arg_names, arguments, strict=False)) | options, warps


def resources(kernel: Any, arguments: dict[str, Any], warps: int, target: GPUTarget) -> str:
    constants = {parameter.name: arguments[parameter.name] for parameter in kernel.params if parameter.is_constexpr}
    types = {name: "constexpr" if name in constants else mangle_type(arguments[name]) for name in kernel.arg_names}
    types = {name: "i32" if kind == "constexpr" and name not in constants else kind for name, kind in types.items()}
    warps = max(warps * 32 // target.warp_size, 1)
    options = {"num_warps": warps, **backend.COMPILER_OPTIONS}
    code = triton.compile(ASTSource(kernel, types, constants), target=target, options=options).asm
    if target.backend == "hip":
        text = code["amdgcn"]
        barriers = code["amdgcn"].count("s_barrier")
        patterns = r"\.vgpr_count:\s+(\d+)", r"\.vgpr_spill_count:\s+(\d+)"
    else:
        with NamedTemporaryFile() as file:
            file.write(code["cubin"])
            file.flush()
            text = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        patterns = (r"REG:(\d+)", r"STACK:(\d+)")
        barriers = code["ptx"].count("bar.sync")
    registers, spills = (re.findall(pattern, text)[0] for pattern in patterns)
    return f"registers {registers}, spills {spills}, barriers {barriers}"


def main() -> None:
    for name, case in CASES.items():
        for kernel, arguments, warps in launches(case):
            called = f"{kernel.module.rpartition('.')[2]}.{kernel.__name__}"
            pairs = arguments.get("pairs")
            at_work = (
                f", lanes at work {pairs / (triton.cdiv(pairs, backend.LANES) * backend.LANES):.1%}" if pairs else ""
            )
            for gpu, target in TARGETS.items():
                print(f"{name:26}| {gpu:7}| {called:16}| {resources(kernel, arguments, warps, target)}{at_work}")


if __name__ == "__main__":
    main()
