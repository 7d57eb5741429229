"""What the benchmarks add to the timing of `softsl bench`: ratios, and peak memory on a CPU."""

from __future__ import annotations

import ctypes
import re
import statistics
from pathlib import Path
from typing import Mapping, Sequence

import torch

from mmseg_softsl.apis.benchmark import Job, costs, measure


def race(jobs: Mapping[str, Job], rounds: int, device: torch.device) -> dict[str, list[float]]:
    """Each round's milliseconds."""
    return {name: cost.milliseconds for name, cost in costs(jobs, rounds, device).items()}


def medians(jobs: Mapping[str, Job], rounds: int, device: torch.device) -> dict[str, float]:
    return {name: statistics.median(times) for name, times in race(jobs, rounds, device).items()}


def compared(times: Sequence[float], others: Sequence[float]) -> dict[str, float]:
    """The median time, and the median and quartiles of its ratio to the same round's other."""
    ratios = [ours / theirs for ours, theirs in zip(times, others)]
    low, ratio, high = statistics.quantiles(ratios, method='inclusive')
    return dict(ms=statistics.median(times), ratio=ratio, low=low, high=high)


def peak_bytes(job: Job, device: torch.device) -> int:
    """The most memory in use during a call, beyond what was in use before. On a CPU: Linux only."""
    job()
    if device.type != 'cpu':
        return measure(job, device).peak_bytes or 0

    def high_water() -> int:
        return 1024 * int(re.findall(r'VmHWM:\s*(\d+)', Path('/proc/self/status').read_text())[0])

    ctypes.CDLL(None).malloc_trim(0)  # or the job would reuse freed pages unseen
    Path('/proc/self/clear_refs').write_text('5')  # resets this process's high-water mark
    before = high_water()
    job()
    return high_water() - before
