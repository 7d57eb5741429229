"""`softsl train`, `test` and `tool` take exactly the flags of mmseg's own scripts."""

from __future__ import annotations

import argparse
import ast
import contextlib
import runpy
import sys
from collections import defaultdict
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Iterator

import torch

from .. import compat
from ..data import ScribbleError
from ..data.imageio.suffixes import VOLUME_SUFFIXES, format_of
from ..engine.checkpoints import is_local, read_checkpoint
from ..engine.record_hook import TrainingRecordHook
from ..locations import find_config, mmseg_files
from ..utils.configs import kind_of, leaf_configs
from . import train
from .flags import load_config

# Left from mmseg 0.x, or no command at all.
_BROKEN = dict(
    pytorch2torchscript='calls a method that mmseg has removed. `softsl export` writes ONNX',
    test_torchserve='reads results in a format that mmseg has dropped',
    mmseg_handler='is a module for TorchServe, and no command',
)
_PACKAGES = dict(pytorch_grad_cam='grad-cam', model_archiver='torch-model-archiver')


def _imported(script: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(script.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split('.')[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.split('.')[0]


def _obstacle(script: Path) -> str | None:
    """Why a tool cannot work here."""
    if script.stem in _BROKEN:
        return _BROKEN[script.stem]
    absent = sorted({_PACKAGES.get(n, n) for n in _imported(script) if find_spec(n) is None})
    return f'needs {" and ".join(absent)}, which is not installed' if absent else None


def _check_tool(name: str, tools: dict[str, Path]) -> None:
    if name not in tools:
        working = sorted(each for each, script in tools.items() if not _obstacle(script))
        raise FileNotFoundError(f'Name one of these tools: {", ".join(working)}.')
    if _obstacle(tools[name]):
        raise FileNotFoundError(f"mmseg's {name} {_obstacle(tools[name])}.")


def _check_test_outputs(config: Any, args: argparse.Namespace) -> None:
    """mmseg names what it saves by the image's file name alone, and draws with its own loader."""
    from mmseg.registry import DATASETS

    from ..checks.image_loading import needs_our_loader

    flag = '--out' if args.out else '--show-dir' if args.show_dir else '--show'
    cure = f'Leave out {flag}; `softsl predict` writes masks and overlays for these.'
    paths = defaultdict(set)
    for leaf in leaf_configs(config.test_dataloader.dataset):
        dataset = DATASETS.build(leaf)
        for sample in map(dataset.get_data_info, range(len(dataset))):
            path = Path(sample['img_path'])
            if 'slice' in sample:
                raise ScribbleError(
                    f'{flag} cannot tell the slices of a volume apart. {cure}', path=path
                )
            if format_of(path) in VOLUME_SUFFIXES:  # which may be turned as the training scans lie
                raise ScribbleError(f'{flag} loses the geometry of a scan. {cure}', path=path)
            if (
                (args.show_dir or args.show)
                and getattr(dataset, 'loader', None)
                and needs_our_loader(str(path))
            ):
                raise ScribbleError(f'mmseg cannot draw such an image. {cure}', path=path)
            paths[path.stem].add(path)
            if (args.out or args.show_dir) and len(paths[path.stem]) > 1:
                fault = f'{flag} would save two images of this name as one. {cure}'
                raise ScribbleError(fault, path=path)


def _check_test(script: Path) -> None:
    """Refuse in a line what would end in a traceback, or write one result over another."""
    args = runpy.run_path(str(script))['parse_args']()
    config = load_config(args)
    if not config.get('test_dataloader'):
        raise ScribbleError(
            'it has no dense masks to score against. Give some to `softsl init --masks`, or run '
            '`softsl predict` to segment images.',
            path=args.config,
        )
    if args.tta and not (config.get('tta_pipeline') and config.get('tta_model')):
        raise ScribbleError('--tta needs a tta_pipeline and a tta_model in it.', path=args.config)
    if is_local(args.checkpoint):
        read_checkpoint(args.checkpoint)
    if kind_of(config.get('test_evaluator')) == 'VolumeMetric':
        args.out = None  # it saves a table of scores there, and no masks
    if args.out or args.show_dir or args.show:
        _check_test_outputs(config, args)


def run(command: str, argv: list[str]) -> int:
    tools = {path.stem: path for path in sorted((mmseg_files() / 'tools').rglob('*.py'))[::-1]}
    if command == 'tool':
        command, argv = (argv[0], argv[1:]) if argv else ('', [])
        _check_tool(command, tools)
    argv = list(argv)
    if argv and not argv[0].startswith('-'):
        if command in ('train', 'test'):
            argv[0] = str(find_config(argv[0]))
        elif not Path(argv[0]).exists():  # another tool's first argument need not be a config
            with contextlib.suppress(FileNotFoundError):
                argv[0] = str(find_config(argv[0]))

    launcher = argparse.ArgumentParser(add_help=False)
    launcher.add_argument('--launcher')
    if launcher.parse_known_args(argv)[0].launcher == 'pytorch' and not torch.cuda.is_available():
        compat.start_cpu_ranks()
    if command == 'get_flops':
        compat.mend_get_flops()
    if command == 'browse_dataset':
        compat.mend_browse_dataset()
    sys.argv = [str(tools[command]), *argv]
    if command == 'train':
        return train.run(train.parse_args(runpy.run_path(sys.argv[0])['parse_args']))
    if command == 'test':
        _check_test(tools[command])
    with compat.testing_with(TrainingRecordHook()):
        runpy.run_path(sys.argv[0], run_name='__main__')
    return 0
