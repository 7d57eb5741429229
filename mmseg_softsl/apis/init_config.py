"""`init`: write a config that trains from scribbles."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from mmengine.config import Config

from .. import compat
from ..checks.dataset import Survey
from ..checks.scale import check_scale
from ..config_gen.from_stock import model_changes, scribble_dataset
from ..config_gen.init_options import InitOptions
from ..config_gen.with_boxes import box_dataset
from ..data import Reader
from ..data.errors import Message, Option, message_of, noting
from ..data.writing import write_atomically
from ..locations import CONFIGS, find_config, mmseg_files
from ..utils.config_files import load_config
from ..utils.config_text import assignment
from ..utils.configs import leaf_configs
from .init_folders import InitResult, folder_source

PLAN_BASE = '_base_/plan'
# A shipped config is written out over these, since no path to it would hold on another machine.
_STOCK_BASES = ['mmseg::_base_/default_runtime.py', 'mmseg::_base_/schedules/schedule_20k.py']


@compat.without_noise()
def init(
    images: str | os.PathLike | None,
    scribbles: str | os.PathLike | None = None,
    out: str | os.PathLike | None = None,
    *,
    base: str | os.PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> InitResult:
    """Write a config that trains from scribbles or boxes, and return what was found and chosen.

    Args:
        images: A folder of images or volumes, or None to train on the images of `base`.
        scribbles: A folder of scribble files, or one file for the whole dataset. Some may be full
            masks. With `boxes=PATH` among the options, it may be None.
        out: The config to write.
        base: A config file or a `mmseg::` name, whose model and schedule are kept. Without one, the
            model, scale and length are planned from the data.
        overwrite: Whether to replace `out` if it exists.
        options: The other flags of `softsl init`, such as `steps=500`, `masks='val_masks'`,
            `window=(0, 4000)` or `values={1: 'background', 2: 'cell'}`.
    """
    task = InitOptions.of(images=images, scribbles=scribbles, base=base, **options)
    parent = find_config(task.base or PLAN_BASE)
    path = Path(out or f'{parent.stem if base else "lite0"}_scribble.py')
    if path.suffix != '.py' or path.resolve() == parent.resolve():
        raise ValueError(Message(Option('out'), f' must be a new .py file, not {path}.'))
    _check_free(path, overwrite)
    config, files, result = load_config(parent), {}, InitResult(path)
    if compat.is_lazy_config(parent):
        # A `_base_` child cannot inherit from a `read_base()` config, so it gets a plain copy.
        parent = path.with_name(f'{path.stem}_base.py')
        _check_free(parent, overwrite)
        config = load_config({**config.to_dict(), 'default_scope': 'mmseg'})
        files[parent] = ''.join(assignment(key, value) for key, value in config.items())
    if task.images is None:
        Reader(**task.reader)  # which refuses bad options
        dataset = child_dataset(
            config, task.scribbles or task.boxes, {**task.reader, **task.suffixes}
        )
        for leaf in leaf_configs(dataset) if task.boxes else ():
            _add_boxes(leaf, task)
        files[path] = child_source(config, _reference(parent, path), dataset)
        result.warnings += _child_warnings(config, dataset, task.boxes or task.scribbles)
    else:
        files[path] = _own_folders_source(task, config, parent, result)
    for target, text in files.items():
        write_atomically(target, text.encode())
    return result


def _check_free(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        cure = 'Choose another ', Option('out'), ', or pass ', Option('overwrite', True), '.'
        raise FileExistsError(Message(f'{path} exists. ', *cure))


def _reference(base: Path, out: Path) -> str:
    stock = mmseg_files().resolve() / 'configs'
    if stock in base.resolve().parents:
        return f'mmseg::{base.resolve().relative_to(stock).as_posix()}'
    return Path(os.path.relpath(base.resolve(), out.resolve().parent)).as_posix()


def _imports(config: Config) -> dict:
    imports = config.get('custom_imports', {}).get('imports', [])
    imports = ['mmseg_softsl', *([imports] if isinstance(imports, str) else imports)]
    return dict(imports=list(dict.fromkeys(imports)))


def child_dataset(config: Config, scribbles: Path, options: dict) -> dict:
    """The config's training set, with scribbles in place of its masks."""
    dataset = scribble_dataset(config.train_dataloader.dataset, scribbles.absolute())
    for leaf in leaf_configs(dataset):
        leaf.update(options)
    return dataset


def _add_boxes(dataset: dict, task: InitOptions) -> None:
    given = dict(
        unboxed=task.background, partial_boxes=task.partial_boxes, box_suffix=task.box_suffix
    )
    options = {name: value for name, value in given.items() if value}
    box_dataset(dataset, str(task.boxes.absolute()), bool(task.scribbles), **options)


def child_source(config: Config, base: str, dataset: dict) -> str:
    changes = model_changes(config.model)
    return '\n'.join([
        assignment('_base_', base) + assignment('custom_imports', _imports(config)),
        ''.join(assignment(f'_base_.model.{path}', value) for path, value in changes.items()),
        assignment('train_dataloader', dict(dataset=dict(_delete_=True, **dataset))),
    ])  # fmt: skip


def _child_warnings(config: Config, dataset: dict, scribbles: Path) -> list[str]:
    if not scribbles.exists():
        return [f'{scribbles} does not exist yet.']
    try:
        with noting([]):  # the files' warnings are for `check`, which reads them all
            surveys = list(map(Survey, leaf_configs(dataset)))
            child = {**config.to_dict(), 'train_dataloader': dict(dataset=dataset)}
            faults, notes = check_scale(child, surveys)
    # The images, or a transform's library, may be only on the machine that trains.
    except (OSError, ValueError, ImportError, KeyError, RuntimeError, AssertionError) as error:
        reason = message_of(error).with_names({'unboxed': 'background'})
        return [Message('The training set cannot be read here, so it was not checked: ', reason)]
    return faults + notes


def _own_folders_source(task: InitOptions, config: Config, base: Path, result: InitResult) -> str:
    bases: str | list[str] = _reference(base, result.config)
    inherited = config.to_dict()
    if CONFIGS.resolve() in base.resolve().parents:
        bases, inherited = _STOCK_BASES, {}
        for name in _STOCK_BASES:
            inherited.update(load_config(name).to_dict())
    wanted = {**config.to_dict(), 'custom_imports': _imports(config)}
    return assignment('_base_', bases) + folder_source(task, wanted, inherited, result)
