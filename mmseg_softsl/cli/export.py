"""Export a trained model as one ONNX file, or as a config and weights for stock mmseg."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..data.writing import replacing, write_atomically
from .config_text import assignment, plain, with_names
from .flags import add_config, load_config
from .reporting import report_notes

if TYPE_CHECKING:
    from ..apis.trained_model import TrainedModel


def define(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add = parser.add_argument
    add('checkpoint', type=Path, help='the trained weights')
    add('-o', '--out', type=Path, required=True, help='an .onnx file, or with --plain a folder')
    add('--plain', action='store_true', help='write a config and weights for stock mmseg')
    add(
        '--size',
        type=int,
        nargs=2,
        metavar=('HEIGHT', 'WIDTH'),
        help='export for this input size alone (default: any size)',
    )
    add(
        '--spacing',
        type=float,
        nargs=2,
        metavar=('ROWS', 'COLUMNS'),
        help='the pixel spacing of the future inputs, if the pipeline has ResizeToSpacing',
    )
    add('--overwrite', action='store_true', help='replace files that exist')


def _write_onnx(trained: TrainedModel, path: Path, args: argparse.Namespace) -> None:
    from ..apis.onnx_export import export_onnx

    exported = export_onnx(trained, args.size, args.spacing)
    write_atomically(path, exported.content)
    print(f'{path}: from `image`, N×C×H×W, to `logits`, N×{trained.num_classes}×H×W.')
    for (height, width), difference in exported.differences.items():
        print(f'At height {height} and width {width}, it is within {difference:.1e} of `predict`.')
    report_notes(exported.notes)


def _write_plain(trained: TrainedModel, config_path: Path, weights_path: Path) -> None:
    import torch

    from ..apis.plain_export import export_plain

    exported = export_plain(trained)
    config = plain(exported.config)
    loader = config['test_dataloader']
    config['test_dataloader'] = with_names(
        loader, dict(test_pipeline=loader['dataset']['pipeline'])
    )
    with replacing(weights_path) as path, path.open('wb') as file:
        torch.save(exported.checkpoint, file)
    write_atomically(config_path, ''.join(assignment(*entry) for entry in config.items()).encode())
    print(f"{config_path} and {weights_path} load with stock mmseg's `init_model`.")


def run(args: argparse.Namespace) -> int:
    from ..apis.trained_model import TrainedModel

    if args.plain == (args.out.suffix.lower() == '.onnx'):
        raise ValueError('-o must name an .onnx file, or with --plain a folder.')
    if args.plain and (args.size or args.spacing):
        raise ValueError('--size and --spacing are for ONNX. Leave them out with --plain.')
    targets = [args.out / 'config.py', args.out / 'weights.pth'] if args.plain else [args.out]
    for target in targets:
        if target.resolve() in (Path(args.config).resolve(), args.checkpoint.resolve()):
            raise FileExistsError(f'{target} is an input. Choose another -o.')
        if target.exists() and not args.overwrite:
            raise FileExistsError(f'{target} exists. Choose another -o, or pass --overwrite.')
    trained = TrainedModel(load_config(args), args.checkpoint, 'cpu')
    if args.plain:
        _write_plain(trained, *targets)
    else:
        _write_onnx(trained, args.out, args)
    return 0
