"""The parts of `softsl init` that releases had in `cli/`, where they took its parsed arguments."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any, Sequence

from ..apis.init_config import child_dataset, child_source
from ..apis.init_folders import InitResult, folder_source, training_set
from ..checks.dataset import Survey
from ..checks.scale import check_scale
from ..checks.training_time import training_seconds
from ..cli import init, init_folders, init_plan
from ..config_gen.init_options import OF_PLAN, InitOptions
from ..config_gen.training_plan import TrainingPlan, make_plan
from ..data.imageio.image_stats import ImageFacts


def _options(args: argparse.Namespace, *names: str) -> InitOptions:
    given = {name: getattr(args, name, None) for name in names}
    return InitOptions.of(images='.', scribbles='.', **given)


def child_config(config: Any, base: str, scribbles: Path, options: dict) -> str:
    return child_source(config, base, child_dataset(config, scribbles, options))


def suffixes(args: argparse.Namespace) -> dict:
    return _options(args, 'img_suffix', 'seg_map_suffix').suffixes


def config_text(args: argparse.Namespace, base: dict, inherited: dict, out: Path) -> str:
    result = InitResult(out)
    source = folder_source(InitOptions.of(**init.keywords_of(args)), base, inherited, result)
    init_folders.print_findings(result, args)
    return source


def overrides(args: argparse.Namespace) -> dict:
    return _options(args, 'base', *OF_PLAN).given(*OF_PLAN)


def choose(
    args: argparse.Namespace, surveys: Sequence[Survey], classes: list[str], images: ImageFacts
) -> TrainingPlan:
    plan = make_plan(training_set(surveys, classes, images), **overrides(args))
    init_plan.print_reasons(plan)
    return plan


def print_time(config: dict, surveys: Sequence[Survey]) -> None:
    try:
        seconds = training_seconds(config, *surveys)
    except Exception:  # the config may be meant for another machine
        seconds = None
    init_plan.print_seconds(seconds)


def print_lost_detail(config: Any, surveys: Sequence[Survey]) -> None:
    faults, notes = check_scale(config, surveys)
    for text in faults + notes:
        print('Warning:', text)
