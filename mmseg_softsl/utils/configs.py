"""Walking through the dicts of a config."""

from __future__ import annotations

import re
from typing import Any, Iterator


def kind_of(config: dict) -> str:
    """The class's bare name, whether `type` is the class, its name, or that with a scope."""
    kind = config.get('type', '')
    return getattr(kind, '__name__', str(kind)).rpartition('.')[2]


def parts_of(config: Any) -> Iterator[dict]:
    """Every dict within a config, outermost first."""
    if isinstance(config, dict):
        yield config
        config = list(config.values())
    if isinstance(config, (list, tuple)):
        for each in config:
            yield from parts_of(each)


def set_by_path(config: Any, path: str, value: Any) -> None:
    """For a path such as 'auxiliary_head[1].loss_decode'."""
    *outer, last = (int(key) if key.isdigit() else key for key in re.findall(r'\w+', path))
    for key in outer:
        config = config[key]
    config[last] = value


def leaf_configs(dataset: dict) -> Iterator[dict]:
    """The data sets within any wrappers, such as `RepeatDataset` and `ConcatDataset`."""
    inner = dataset.get('datasets') or ([dataset['dataset']] if 'dataset' in dataset else [])
    for each in inner:
        yield from leaf_configs(each)
    if not inner:
        yield dataset
