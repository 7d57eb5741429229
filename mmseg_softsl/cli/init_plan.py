"""`softsl init` without a base config: the plan's flags, and how it says what was chosen."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..config_gen.training_plan import TrainingPlan


def define(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        'the plan (chosen if not given; not with BASE_CONFIG)'
    ).add_argument
    add(
        '--scale',
        type=float,
        metavar='FACTOR',
        help='how to resize a typical image: 1 keeps its size, and 0.5 halves its sides',
    )
    add('--steps', type=int, metavar='N', help='the number of training iterations')
    add(
        '--backbone',
        metavar='NAME',
        help='the pretrained backbone, such as dinov2-small, dinov2-base, resnet18 or resnet50',
    )


def _duration(seconds: float) -> str:
    if seconds < 60:
        return f'about {round(seconds, -1):.0f} seconds'
    if seconds < 7200:
        return f'about {seconds / 60:.{int(seconds < 600)}f} minutes'
    return f'about {seconds / 3600:.0f} hours'


def print_reasons(plan: TrainingPlan) -> None:
    for topic, reason in plan.reasons.items():
        print(f'{topic + ":":<10} {reason}')


def print_seconds(seconds: float | None) -> None:
    text = 'unknown' if seconds is None else f'{_duration(seconds)} here, from timing a few steps'
    print(f'Time:      {text}')
