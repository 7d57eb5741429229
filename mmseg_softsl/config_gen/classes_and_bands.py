"""Setting the classes and the bands of a model's config, in place."""

from __future__ import annotations

from ..utils.configs import kind_of, parts_of

# These join the image itself to their features, so widening one convolution is not enough.
_OWN_BANDS = ('CGNet', 'ERFNet')


def set_classes(model: dict, classes: list[str]) -> None:
    count = len(classes)
    for part in parts_of([model.get('decode_head'), model.get('auxiliary_head')]):
        if 'num_classes' in part and 'STDCHead' not in kind_of(part):  # its two are for boundaries
            if (
                count != 2
                and part.get('out_channels') == 1
                or (part.get('out_channels') == part['num_classes'])
            ):
                part['out_channels'] = count
            part['num_classes'] = count
        weights = part.get('loss_cls', {}).get('class_weight')
        if isinstance(weights, (list, tuple)):  # a mask classifier's last is that of "no object"
            part['loss_cls']['class_weight'] = [1.0] * count + [weights[-1]]
        for loss in parts_of(part.get('loss_decode')):  # they were those of another dataset
            loss.pop('class_weight', None)
    if 'text_encoder' in model:
        model['text_encoder'].update(dataset_name=None, vocabulary=classes)


def set_bands(model: dict, bands: int) -> None:
    backbone = model.get('backbone')
    if backbone is None:
        if bands != 3:
            raise ValueError('This model takes three bands only. Choose them with --bands.')
        return
    if kind_of(backbone) == 'WithBands':
        backbone['bands'] = bands
    elif backbone.get('in_channels', 3) != 3 or (bands != 3 and kind_of(backbone) in _OWN_BANDS):
        backbone['in_channels'] = bands
    elif bands != 3:
        backbone.update(type='WithBands', backbone=backbone['type'], bands=bands)
    preprocessor = model.get('data_preprocessor') or {}
    for name in 'mean', 'std':
        values = preprocessor.get(name)
        if values is not None and len(values) != bands:
            preprocessor[name] = [round(sum(values) / len(values), 1)] * bands
