"""Walking through the dicts of a config."""

from __future__ import annotations

import re
from typing import Any, Iterator, NamedTuple, Sequence


def kind_of(config: Any) -> str:
    """The class's bare name, whether `type` is the class, its name, or that with a scope."""
    kind = config.get('type', '') if isinstance(config, dict) else ''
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


class Leaf(NamedTuple):
    config: dict
    transforms: list  # all that its samples pass: its own, and then its wrappers'


def leaf_datasets(dataset: dict, later_transforms: Sequence = ()) -> Iterator[Leaf]:
    """The datasets within any wrappers, such as `RepeatDataset` and `ConcatDataset`."""
    skipped = dataset.get('skip_type_keys') or ()
    own = [each for each in dataset.get('pipeline') or () if kind_of(each) not in skipped]
    transforms = [*own, *later_transforms]
    inner = dataset.get('datasets') or ([dataset['dataset']] if 'dataset' in dataset else [])
    for each in inner:
        yield from leaf_datasets(each, transforms)
    if not inner:
        yield Leaf(dataset, transforms)


def leaf_configs(dataset: dict) -> Iterator[dict]:
    return (leaf.config for leaf in leaf_datasets(dataset))


def without_labels(pipeline: Sequence[dict]) -> list[dict]:
    labels = 'LoadAnnotations', 'LoadDepthAnnotation', 'LoadScribbles'
    return [step for step in pipeline if kind_of(step) not in labels]


def inference_pipeline(config: Any) -> list[dict]:
    """The transforms that a test image passes, whether or not the config has a test set."""
    loader = config.get('test_dataloader')
    steps = next(leaf_datasets(loader['dataset'])).transforms if loader else None
    steps = steps or config.get('test_pipeline')
    if not steps:
        raise ValueError('The config has no test_dataloader and no test_pipeline. Add the second.')
    return without_labels(steps)


def call_text(instance: object, **arguments: Any) -> str:
    """A `__repr__` as mmseg's transforms have it: the class's name, and its arguments."""
    listed = ', '.join(f'{name}={value!r}' for name, value in arguments.items())
    return f'{type(instance).__name__}({listed})'
