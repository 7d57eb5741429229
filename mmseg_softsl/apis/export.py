"""The job of `softsl export`: one ONNX file, or a config and weights for stock mmseg."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, NamedTuple, Sequence

import torch

from ..data.errors import Message, Option
from ..data.outputs import require_writable
from ..data.writing import replacing, write_atomically
from ..utils.config_files import load_config
from ..utils.config_text import assignment, with_names
from ..utils.config_text import plain as plain_values
from .onnx_export import export_onnx
from .plain_export import export_plain
from .trained_model import TrainedModel, noting_about_files


class ExportedFiles(NamedTuple):
    files: list[Path]  # the ONNX file, or the config and the weights
    classes: list[str]  # in the order of the logits
    differences: dict[tuple[int, ...], float]  # of ONNX from `predict`, by the size checked
    notes: list[str]  # what a user of the files must know


def _write_plain(trained: TrainedModel, config_path: Path, weights_path: Path) -> None:
    exported = export_plain(trained)
    config = plain_values(exported.config)
    loader = config['test_dataloader']
    config['test_dataloader'] = with_names(
        loader, dict(test_pipeline=loader['dataset']['pipeline'])
    )
    with replacing(weights_path) as path, path.open('wb') as file:
        torch.save(exported.checkpoint, file)
    write_atomically(config_path, ''.join(assignment(*entry) for entry in config.items()).encode())


def _check_targets(targets: list[Path], inputs: list[Any], overwrite: bool) -> None:
    for target in targets:
        if target.resolve() in [Path(each).resolve() for each in inputs if each]:
            fault = f'{target} is an input. Choose another '
            raise FileExistsError(Message(fault, Option('out'), '.'))
        if target.exists() and not overwrite:
            cure = Option('out'), ', or pass ', Option('overwrite', True), '.'
            raise FileExistsError(Message(f'{target} exists. Choose another ', *cure))
    require_writable(targets[0].parent)


def export(
    config: Any,
    checkpoint: str | os.PathLike,
    out: str | os.PathLike,
    *,
    plain: bool = False,
    size: Sequence[int] | None = None,
    spacing: Sequence[float] | None = None,
    overwrite: bool = False,
) -> ExportedFiles:
    """Export a trained model to run without this package, as `softsl export` does.

    Args:
        config: A config, its path, or the name of a shipped one.
        out: An `.onnx` file, or with `plain` a folder.
        plain: Write a config and weights for stock mmseg, instead of ONNX.
        size: The only height and width that the ONNX file takes. By default it takes any.
        spacing: Of the future inputs' rows and columns, if the pipeline has `ResizeToSpacing`.
        overwrite: Whether to replace files that exist.
    """
    out, is_plain = Path(out), Option('plain', True)
    if plain == (out.suffix.lower() == '.onnx'):
        fault = Option('out'), ' must name an .onnx file, or with ', is_plain, ' a folder.'
        raise ValueError(Message(*fault))
    if plain and (size or spacing):
        options = Option('size'), ' and ', Option('spacing')
        raise ValueError(Message(*options, ' are for ONNX. Leave them out with ', is_plain, '.'))
    config = load_config(config)
    targets = [out / 'config.py', out / 'weights.pth'] if plain else [out]
    _check_targets(targets, [config.filename, checkpoint], overwrite)
    notes: list = []
    with noting_about_files(notes):
        trained = TrainedModel(config, checkpoint, 'cpu')
    if plain:
        _write_plain(trained, *targets)
        return ExportedFiles(targets, trained.classes, {}, notes)
    exported = export_onnx(trained, size, spacing)
    write_atomically(out, exported.content)
    return ExportedFiles(targets, trained.classes, exported.differences, notes + exported.notes)
