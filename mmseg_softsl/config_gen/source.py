"""The Python source of the config that `init` writes for a user's own folders."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from ..utils.config_text import Code, assignment, overrides, with_names

_SPENT = ('norm_cfg', 'flips', 'tta_steps')  # the shipped configs' own variables
_PIPELINES = ('train_pipeline', 'test_pipeline', 'val_pipeline')


def config_folder(config: Path) -> Code | str:
    """What a config says for its own folder, so that it can be moved along with its data.

    mmengine pastes the folder's path into the source as it is. Where that would change the path or
    end the string, the path is written out instead.
    """
    folder = config.resolve().parent.as_posix()
    if re.search(r'["\\]|\{\{', folder) or not folder.isprintable():
        return folder
    return Code('"{{ fileDirname }}"')  # double quotes, since many a name has an apostrophe


def path_from(config: Path, path: Path) -> str:
    """As seen from the config, so that the two can be moved together."""
    here = config.resolve().parent
    for form in os.path.abspath(path), path.resolve():  # keep a link, unless `..` would leave it
        try:
            relative = os.path.relpath(form, here)
        except ValueError:  # another drive
            break
        if (here / relative).resolve() == path.resolve():
            near = Path(os.path.commonpath([form, here])) != Path(here.anchor)
            return Path(relative if near else form).as_posix()
    return path.resolve().as_posix()


def config_source(header: dict, config: dict, inherited: dict) -> str:
    """The header's variables, and then what `config` changes in the settings that it inherits."""
    pipelines = {name: config.pop(name) for name in _PIPELINES if name in config}
    body = with_names(config, pipelines)
    if config['val_dataloader'] is None:
        pipelines.pop('val_pipeline', None)
    else:
        pipelines['val_pipeline'] = Code(
            "[*test_pipeline[:-1], dict(type='LoadScribbles'), test_pipeline[-1]]"
        )
    changes = {k: v for k, v in overrides(inherited, body).items() if k not in (*header, *_SPENT)}
    if config['val_dataloader'] is None and 'tta_pipeline' not in inherited:
        changes.pop('tta_pipeline', None)
    model = {name: changes.pop(name) for name in ['model'] if name in changes}
    # One statement for entries that are alike, but for a `_delete_`, which mmengine would use up.
    alike: dict[str, list[str]] = {}
    for name, value in changes.items():
        shared = name.startswith(('val_', 'test_')) and '_delete_' not in repr(value)
        alike.setdefault(repr(value) if shared else name, []).append(name)
    changes = {' = '.join(names): changes[names[0]] for names in alike.values()}
    groups: list[dict[str, Any]] = [header, model, pipelines, changes]
    return '\n'.join(''.join(assignment(*entry) for entry in g.items()) for g in groups if g)
