"""What must change in a stock config for it to train from scribbles."""

from __future__ import annotations

import copy
import inspect
import re
import warnings
from pathlib import Path
from typing import Any, Iterator

from mmseg.registry import DATASETS

from ..data.formats import SHAPE_SUFFIXES
from ..data.names import IMAGE_SUFFIXES
from ..data.pairing import list_files
from ..datasets.transforms.padding import record_padding
from ..utils.configs import kind_of

_OWN_HEADS = ('EncHead', 'PIDHead', 'STDCHead')
_MASK_HEADS = ('MaskFormerHead', 'Mask2FormerHead', 'SideAdapterCLIPHead')
_REFUSED_STEPS = dict(
    LoadBiomedicalAnnotation='volumes', LoadBiomedicalData='volumes', LoadDepthAnnotation='depth'
)
SCRIBBLE_STEPS = dict(
    RandomCrop='ScribbleCrop',
    RandomMosaic='ScribbleMosaic',
    RandomRotFlip='ScribbleRotFlip',
    RandomRotate='ScribbleRotate',
    Resize='ScribbleResize',
    ResizeShortestEdge='ScribbleResizeShortestEdge',
)
# One would outline the strokes. The other shrinks the labels alone, and the loss needs both alike.
_DROPPED_STEPS = ('GenerateEdge', 'SegRescale')
_ALBU_RESAMPLING = re.compile(
    'Size|Resize|Scale|Rotate(?!90)|Affine|Perspective|Distortion|Elastic'
)


def _loss(stock: Any, main: bool) -> dict:
    """Our loss, with the weights of the stock one; of a list, those of its cross-entropy."""
    if isinstance(stock, (list, tuple)):
        stock = next((loss for loss in stock if 'CrossEntropy' in kind_of(loss)), stock[0])
    kept = {k: stock[k] for k in ('loss_weight', 'class_weight') if stock.get(k) is not None}
    return dict(type='SoftSelfLabelingLoss' if main else 'ScribbleLoss', **kept)


def _head_changes(head: dict, main: bool) -> Iterator[tuple[str, Any]]:
    kind, stock = kind_of(head), head.get('loss_decode', {})
    if kind in _OWN_HEADS + _MASK_HEADS:
        yield 'type', f'Scribble{kind}'
    if kind == 'IterativeDecodeHead':
        for path, value in _head_changes(head['kernel_generate_head'], main):
            yield f'kernel_generate_head.{path}', value
    elif kind in _MASK_HEADS:
        yield 'loss_decode', _loss({}, main)
    elif kind == 'DDRHead':
        yield 'loss_decode', [_loss(stock[0], main), _loss(stock[1], False)]
    elif kind == 'PIDHead':
        ours = [_loss(loss, main and place == 1) for place, loss in enumerate(stock)]
        yield 'loss_decode', [*ours[:2], stock[2], ours[3]]
    elif kind != 'STDCHead':  # its losses are on boundaries, and stay
        yield 'loss_decode', _loss(stock, main)


def model_changes(model: dict) -> dict[str, Any]:
    """New values by path under `model`. The last dense decode head self-labels; no other solves."""
    if kind_of(model) == 'DepthEstimator':
        raise ValueError('This model estimates depth. Choose the config of a segmentor.')
    changes = {}
    for name in 'decode_head', 'auxiliary_head':
        heads: Any = model.get(name) or []
        listed = isinstance(heads, (list, tuple))
        paths = {f'{name}[{n}]': h for n, h in enumerate(heads)} if listed else {name: heads}
        dense = [path for path, head in paths.items() if kind_of(head) != 'PointHead']
        for path, head in paths.items():
            main = name == 'decode_head' and path == dense[-1]
            changes.update({f'{path}.{key}': value for key, value in _head_changes(head, main)})
    if not changes:
        raise ValueError('This config has no model.decode_head. Choose the config of a segmentor.')
    return changes


def _albu_kinds(step: dict) -> Iterator[str]:
    for inner in step.get('transforms', ()):
        yield kind_of(inner)
        yield from _albu_kinds(inner)


def _scribble_step(step: dict) -> dict:
    kind, step = kind_of(step), dict(step)
    if kind in _REFUSED_STEPS:
        raise ValueError(f'{kind} loads {_REFUSED_STEPS[kind]}; scribbles are 2-D class labels.')
    if kind == 'LoadAnnotations':
        return dict(type='LoadScribbles')
    if kind in SCRIBBLE_STEPS:
        step['type'] = SCRIBBLE_STEPS[kind]
        step.pop('cat_max_ratio', None)  # a crop's class balance is meant for dense masks
    elif kind in ('RandomResize', 'RandomChoiceResize'):
        resize = kind_of(dict(type=step.get('resize_type', 'Resize')))
        if resize in SCRIBBLE_STEPS:
            step['resize_type'] = SCRIBBLE_STEPS[resize]
    elif kind == 'Albu':
        resampling = ', '.join(filter(_ALBU_RESAMPLING.search, _albu_kinds(step)))
        if resampling:
            warnings.warn(
                f"Albu's {resampling} may erase thin strokes. `softsl check` measures it.",
                stacklevel=2,
            )
    elif kind == 'RandomChoice':
        step['transforms'] = [scribble_pipeline(branch) for branch in step['transforms']]
    elif step.get('transforms') and kind != 'TestTimeAug':
        step['transforms'] = scribble_pipeline(step['transforms'])
    return step


def scribble_pipeline(pipeline: list[dict] | dict) -> list[dict]:
    """The same transforms, at any depth of wrappers, in the versions that keep strokes."""
    steps = [pipeline] if isinstance(pipeline, dict) else pipeline
    return [_scribble_step(step) for step in steps if kind_of(step) not in _DROPPED_STEPS]


def _suffixes(defaults: dict, scribbles: Path) -> dict:
    """Endings such as Cityscapes' `_leftImg8bit.png`, as far as the scribble files follow them."""
    image, label = (str(defaults.get(key) or '') for key in ('img_suffix', 'seg_map_suffix'))
    files = list_files(scribbles, IMAGE_SUFFIXES + SHAPE_SUFFIXES)
    words, label_words = image.rpartition('.')[0], label.rpartition('.')[0]
    if label_words and (not scribbles.exists() or any(p.name.endswith(label) for p in files)):
        return dict(img_suffix=image, seg_map_suffix=label)
    if words and files and not any(path.stem.endswith(words) for path in files):
        return dict(img_suffix=image)
    return {}


def scribble_dataset(stock: dict, scribbles: Path) -> dict:
    """A copy of a training set's config that reads `scribbles` and never its dense masks."""
    dataset = {key: copy.deepcopy(value) for key, value in stock.items()}
    if 'pipeline' in dataset:
        dataset['pipeline'] = scribble_pipeline(dataset['pipeline'])
        if 'dataset' in dataset:  # a MultiImageMixDataset
            dataset['pipeline'] = record_padding(dataset['pipeline'], continued=True)
    if dataset.get('skip_type_keys'):
        dataset['skip_type_keys'] = [SCRIBBLE_STEPS.get(k, k) for k in dataset['skip_type_keys']]
    if 'datasets' in dataset:
        return {
            **dataset,
            'datasets': [scribble_dataset(d, scribbles) for d in dataset['datasets']],
        }
    if 'dataset' in dataset:
        return {**dataset, 'dataset': scribble_dataset(dataset['dataset'], scribbles)}

    kind = kind_of(dataset)
    if kind not in ('ScribbleDataset', 'BoxDataset'):
        stock_class = DATASETS.get(kind)
        if 'img_path' not in dataset.get('data_prefix', {}) or stock_class is None:
            raise ValueError(
                f'{kind} does not read a folder of images through data_prefix.img_path. Replace '
                'it by a ScribbleDataset by hand (docs/data.md).'
            )
        # On Python 3.8 the class's own signature is that of `Generic.__new__`.
        parameters = inspect.signature(stock_class.__init__).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        defaults.update({key: dataset.pop(key) for key in list(dataset) if key.endswith('_suffix')})
        dataset.update(type='ScribbleDataset', **_suffixes(defaults, scribbles))
        if stock_class.METAINFO.get('classes'):
            dataset['like'] = kind
        if defaults.get('reduce_zero_label'):
            dataset.setdefault('reduce_zero_label', True)
    dataset['data_prefix'] = {**dataset['data_prefix'], 'seg_map_path': str(scribbles)}
    return dataset
