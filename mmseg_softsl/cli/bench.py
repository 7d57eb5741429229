"""Check the loss's kernels on this machine, and time them. No dataset is needed.

Prints a report in Markdown, to paste into an issue. The exit status is 1 if a kernel disagrees with
the portable path.
"""

from __future__ import annotations

import argparse
import contextlib
import platform
import statistics
import sys
import warnings
from typing import TYPE_CHECKING

from ..locations import find_config
from .doctor import installed_versions

if TYPE_CHECKING:
    import torch

    from ..apis.benchmark import Cost

_MODEL = 'mmseg::segformer/segformer_mit-b0_8xb2-160k_ade20k-512x512.py'
_TOLERANCE = 0.01  # relative; rounding can tip a few pixels' safeguards the other way
_LIMITS = dict(batch=(2, 256), classes=(2, 255), size=(32, 4096), repeats=(1, 10_000))


def define(parser: argparse.ArgumentParser) -> None:
    parser.add_argument('--device', help='such as cuda:1, mps or cpu (default: the first GPU)')
    parser.add_argument(
        '--batch', type=int, default=4, metavar='N', help='the batch size (default: 4)'
    )
    parser.add_argument(
        '--classes', type=int, default=21, metavar='N', help='the number of classes (default: 21)'
    )
    parser.add_argument(
        '--size', type=int, default=512, metavar='N', help='the side of the crop (default: 512)'
    )
    parser.add_argument(
        '--dtype',
        choices=['float32', 'float16', 'bfloat16'],
        default='float32',
        help='the precision of the logits (default: float32)',
    )
    parser.add_argument(
        '--repeats',
        type=int,
        default=10,
        metavar='N',
        help='how often to time each job (default: 10)',
    )
    parser.add_argument(
        '--model',
        default=_MODEL,
        metavar='CONFIG',
        help="a model whose whole iteration to time too, or 'none' (default: SegFormer-B0)",
    )


def _device(name: str | None) -> torch.device:
    import torch

    if name is None:
        apple = torch.backends.mps.is_available()
        name = 'cuda' if torch.cuda.is_available() else 'mps' if apple else 'cpu'
    try:
        return torch.zeros(1, device=name).add(1).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f'--device {name} cannot be used ({reason}). Try --device cpu.') from None


def _machine(device: torch.device) -> str:
    import torch

    if device.type == 'cuda':
        name = torch.cuda.get_device_name(device)
    else:
        name = f'{device.type} on {platform.machine()}, {torch.get_num_threads()} threads'
    wanted = ('mmseg-softsl', 'torch', 'triton', 'numba', 'mmsegmentation')
    versions = [f'{key} {value}' for key, value in installed_versions().items() if key in wanted]
    return f'{name}; {platform.system()}; {", ".join(versions)}'


def _row(name: str, cost: Cost | None, baseline: Cost | None, logit_bytes: int) -> str:
    if cost is None:
        return f'| {name} | out of memory | | |'
    times, peak = cost
    median = statistics.median(times)
    ratio = f'{median / statistics.median(baseline.milliseconds):.2f}×' if baseline else ''
    memory = (
        '' if peak is None else f'{peak / 2**20:,.0f} MiB, {peak / logit_bytes:.2f}× the logits'
    )
    return f'| {name} | {median:.1f} ({min(times):.1f} to {max(times):.1f}) | {ratio} | {memory} |'


def run(args: argparse.Namespace) -> int:
    import torch
    from mmengine.registry import init_default_scope

    from ..apis import benchmark
    from ..core import backends

    for name, (least, most) in _LIMITS.items():
        if not least <= getattr(args, name) <= most:
            raise ValueError(f'--{name} must be from {least} to {most}, not {getattr(args, name)}.')
    config = None if args.model == 'none' else find_config(args.model)
    device, dtype = _device(args.device), getattr(torch, args.dtype)
    init_default_scope('mmseg')
    warnings.filterwarnings('ignore', 'Default ``avg_non_ignore``')  # advice for those who train
    # The log goes to stderr, so that the report stands alone.
    with contextlib.redirect_stdout(sys.stderr):
        case = benchmark.Case.generate(args.batch, args.classes, args.size, dtype, device)
        backend = backends.choose('auto', case.logits, 'cce', 'cd')
        jobs = {"mmseg's cross-entropy": benchmark.cross_entropy_job(case)}
        errors = {}
        for name, options in benchmark.SETTINGS.items():
            jobs[f'{name}, {backend}'] = benchmark.loss_job(case, options, backend)
            if backend != 'torch':
                errors[name] = benchmark.disagreement(case, options, backend)
        jobs['the default, torch'] = benchmark.loss_job(case, {}, 'torch')
        if config:
            jobs[f'an iteration of {config.stem}'] = benchmark.model_job(case, config)
        costs = benchmark.costs(jobs, args.repeats, device)

    print(_machine(device))
    print(f'\nLogits of {"×".join(map(str, case.logits.shape))} in {args.dtype}, generated.\n')
    right = {name: all(error < _TOLERANCE for error in pair) for name, pair in errors.items()}
    for name, (loss, gradient) in errors.items():
        verdict = 'agrees' if right[name] else 'DISAGREES'
        print(
            f'- In {name}, {backend} {verdict} with the portable path: the relative error of the '
            f'loss is {loss:.1e}, and of the gradient {gradient:.1e}.'
        )
    if not errors:
        print('- No kernel serves this device, so the portable path (torch) is all that is timed.')
    print('\n| forward and backward | ms: median (range) | against cross-entropy | peak memory |')
    print('| --- | --- | --- | --- |')
    logit_bytes = case.logits.numel() * case.logits.element_size()
    for name in jobs:
        print(_row(name, costs.get(name), costs.get(next(iter(jobs))), logit_bytes))
    return int(not all(right.values()))
