"""How many threads and processes a run has, and how large its batches are."""

from typing import NamedTuple

import torch

from physiotorch.archive.job import Job
from physiotorch.archive.processes import CAN_FORK, spare_cores
from physiotorch.batching import batch_seconds

SAMPLE_BYTES = 4  # float32
CPU_BATCH_MB = 40  # of samples; larger batches take more memory, and smaller ones more overhead
USUAL_FS = 250  # a typical sampling rate, to convert a batch's seconds to bytes
MOST_WORKERS = 4  # more threads only wait for the GIL; use more ranks instead
MOST_PROCESSES = 12  # more would only wait for the thread that feeds the device


class Resources(NamedTuple):
    """See conf/job.yaml for each field."""

    loaders: int
    workers: int
    processes: int
    batch_mb: float

    @classmethod
    def of(
        cls, job: Job, loaders: int = 2, workers: int = 0, processes: int | None = None, batch_mb: float = 0
    ) -> "Resources":
        """What is not given follows from the job's device."""
        on_cpu = job.device.type == "cpu"
        workers = workers or (min(torch.get_num_threads(), MOST_WORKERS) if on_cpu else 1)
        if processes is None:
            processes = 0 if on_cpu else min(spare_cores(), MOST_PROCESSES)
        if not CAN_FORK or job.computes_outside_batches:
            processes = 0
        fitting_mb = CPU_BATCH_MB if on_cpu else batch_seconds(job.device) * USUAL_FS * SAMPLE_BYTES / 1e6
        return cls(loaders, workers, processes, batch_mb or fitting_mb)

    @property
    def batch_samples(self) -> int:
        return int(self.batch_mb * 1e6 / SAMPLE_BYTES)
