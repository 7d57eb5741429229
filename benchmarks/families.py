"""Trains one stock config of every mmseg family from scribbles, and writes the support table.

Each result is saved at once, and a rerun skips what has passed on the same source. A family whose
packages are missing keeps its earlier row, so that another environment can fill it in.
"""

from __future__ import annotations

import argparse
import copy
import csv
import gc
import importlib.util
import tempfile
import time
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.config import Config
from mmengine.dataset import pseudo_collate
from mmengine.logging import MessageHub
from mmengine.model import revert_sync_batchnorm
from mmengine.registry import init_default_scope
from mmengine.structures import PixelData
from mmengine.utils.dl_utils import mmcv_full_available
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample

import mmseg_softsl
from mmseg_softsl import SoftSelfLabelingLoss
from mmseg_softsl.cli import main as softsl
from mmseg_softsl.config_gen.from_stock import model_changes
from mmseg_softsl.data import synthesis, textures
from mmseg_softsl.locations import mmseg_files
from mmseg_softsl.utils.configs import parts_of

from .results import DOCS, RESULTS, fill, table, write_csv

STOCK = mmseg_files() / 'configs'
SIZE = 64
SIZES = dict(mobilenet_v3=400, ddrnet=128, pidnet=128)  # they pool over more than a small input
LAYERS = 4  # of a plain transformer: one for each output that a head takes
NARROW_SAN = {
    'image_encoder.embed_dims': 24,
    'text_encoder.embed_dims': 16,
    'text_encoder.num_layers': 1,
    'text_encoder.templates': ['a {}'],
    'decode_head.san_cfg.clip_channels': 24,
    'decode_head.san_cfg.embed_dims': 24,
    'decode_head.san_cfg.cfg_decoder.embed_channels': 16,
    'decode_head.san_cfg.cfg_decoder.mlp_channels': 32,
    'decode_head.san_cfg.num_queries': 10,
    'decode_head.maskgen_cfg.sos_token_num': 10,
    'decode_head.maskgen_cfg.embed_dims': 24,
}
NOT_SEGMENTERS = dict(
    dsdl='a data format, not a model; its models are DeepLabV3',
    vpd='depth estimation, not segmentation',
)
NEEDS = dict(
    convnext='mmpretrain',
    mask2former='mmdet',
    maskformer='mmdet',
    poolformer='mmpretrain',
    psanet="mmcv's compiled ops",
)
_LIGHT = 'r18 swin-t _s12 tiny -b0 mscan-t vit-t hr18s pidnet-s slim stdc1 svt-s r50 base b16'


def families() -> list[str]:
    return sorted(path.name for path in STOCK.iterdir() if path.is_dir() and path.name[0] != '_')


def representative(family: str) -> Path:
    """The family's lightest backbone, as far as file names tell."""
    paths = [path for path in sorted((STOCK / family).glob('*.py')) if '_ms' not in path.name[-8:]]
    if family == 'segmenter':
        paths = [path for path in paths if '_mask_' in path.name]
    return next((path for word in _LIGHT.split() for path in paths if word in path.name), paths[0])


def build(config: Config, size: int) -> Any:
    """The model with random weights, a small input, and a cheaper backbone where that is large."""
    whole = Config(dict(model=copy.deepcopy(config.model)))
    is_san = whole.model.type == 'MultimodalEncoderDecoder'
    if is_san:
        whole.merge_from_dict({f'model.{key}': value for key, value in NARROW_SAN.items()})
    model = whole.model
    model.data_preprocessor.update(size=(size, size), size_divisor=None)
    backbone = model.get('backbone', {})
    if backbone.get('type') in ('VisionTransformer', 'BEiT', 'MAE'):
        outputs = len(backbone.get('out_indices', [-1]))
        backbone.update(num_layers=LAYERS, out_indices=tuple(range(LAYERS))[-outputs:])
    for part in parts_of(model):
        part.pop('pretrained', None)
        if 'Pretrained' in str(part.get('init_cfg')):
            part['init_cfg'] = None
        if 'img_size' in part and not is_san:
            part['img_size'] = (size, size)
    torch.manual_seed(0)
    built = revert_sync_batchnorm(MODELS.build(model)).train()
    if is_san:  # as built, its queries are all alike and its text encoder is uninitialised memory
        built.decode_head.side_adapter_network.init_weights()
        for parameter in built.text_encoder.parameters():
            parameter.data.normal_(0, 0.02)
    return built


def scribble_config(family: str) -> Config:
    with tempfile.TemporaryDirectory() as folder:
        child = f'{folder}/child.py'
        softsl(['init', str(representative(family)), '--scribbles', folder, '-o', child])
        return Config.fromfile(child)


def batch(classes: int, size: int, dense: bool) -> dict:
    rng, items = np.random.default_rng(0), []
    for _ in range(2):
        image, mask = textures.scene(size, rng)
        labels = mask % classes if dense else synthesis.strokes(mask % classes, rng)
        sample = SegDataSample(gt_sem_seg=PixelData(data=torch.from_numpy(labels).long()[None]))
        if dense:
            sample.gt_edge_map = PixelData(
                data=(
                    sample.gt_sem_seg.data.diff(append=sample.gt_sem_seg.data[..., -1:]) != 0
                ).long()
            )
        items.append(dict(inputs=torch.from_numpy(image).permute(2, 0, 1), data_samples=sample))
    return pseudo_collate(items)


def _step(model: Any, data: dict) -> set[str]:
    """Take a training step, and name the parameters that got a gradient."""
    model.zero_grad()
    total, _ = model.parse_losses(model(**model.data_preprocessor(data, True), mode='loss'))
    total.backward()
    gradients = {name: p.grad for name, p in model.named_parameters() if p.grad is not None}
    if not (total.isfinite() and all(gradient.isfinite().all() for gradient in gradients.values())):
        raise ArithmeticError('the loss or a gradient is not finite')
    torch.optim.SGD(model.parameters(), 1e-4).step()
    return set(gradients)


def try_family(family: str) -> None:
    """Raise unless the family's config, changed only by `softsl init`, trains from scribbles."""
    init_default_scope('mmseg')
    size = SIZES.get(family, SIZE)
    stock = build(Config.fromfile(representative(family)), size)
    classes = stock.num_classes
    expected, weights = _step(stock, batch(classes, size, dense=True)), stock.state_dict()
    model = build(scribble_config(family), size)
    model.load_state_dict(weights)
    del stock, weights

    (solving,) = (m for m in model.modules() if isinstance(m, SoftSelfLabelingLoss))
    calls = []
    spy = solving.register_forward_pre_hook(
        lambda loss, args: calls.append((*args[:2], loss.batch.images))
    )
    for iteration in 0, 99:  # in the warm-up and after it
        MessageHub.get_current_instance().update_info_dict(dict(iter=iteration, max_iters=100))
        calls.clear()
        lost = expected - _step(model, batch(classes, size, dense=False))
        if lost:
            raise AssertionError(f'no gradient reaches {sorted(lost)[:3]}')

    spy.remove()

    # With the logits held fixed, the image can act only through the affinities.
    logits, labels, lent = calls[0]
    given = torch.stack(batch(classes, size, dense=False)['inputs']).float()
    if not torch.allclose(lent.sum(1), given.sum(1), atol=0.01):
        raise AssertionError('the loss was not lent the raw image')
    logits = logits.detach().requires_grad_()
    losses = (solving(logits, labels, images=images) for images in (lent, 0 * lent))
    if torch.equal(*(torch.autograd.grad(loss, logits)[0] for loss in losses)):
        raise AssertionError('the image does not affect the loss')


def _source() -> str:
    """A checksum of the code that a result holds for."""
    package = Path(mmseg_softsl.__file__).parent
    folders = 'config_gen', 'core', 'datasets', 'engine', 'models', 'torch', 'utils'
    paths = [path for folder in folders for path in sorted(package.glob(f'{folder}/**/*.py'))]
    return f'{zlib.crc32(b"".join(map(Path.read_bytes, [*paths, Path(__file__)]))):08x}'


def can_run(family: str) -> bool:
    if family == 'psanet':
        return bool(mmcv_full_available())
    return family not in NEEDS or importlib.util.find_spec(NEEDS[family]) is not None


def _row(family: str, source: str) -> dict[str, str]:
    if family in NOT_SEGMENTERS:
        return dict(family=family, result=f'not run: {NOT_SEGMENTERS[family]}')
    path, result = representative(family), 'trains'
    try:
        try_family(family)
    except Exception as error:  # the table's job is to record it
        result = f'**fails**: {type(error).__name__}: {error}'[:160]
    changes = model_changes(Config.fromfile(path, import_custom_modules=False).model)
    mmcv = 'mmcv' if mmcv_full_available() else 'mmcv-lite'
    return dict(
        family=family,
        config=path.stem,
        result=result,
        heads=', '.join(f'`{value}`' for key, value in changes.items() if key.endswith('.type')),
        stack=f'{mmseg_softsl.__version__}, torch {torch.__version__.split("+")[0]}, {mmcv}',
        source=source,
    )


def support_table(rows: list[dict[str, str]]) -> str:
    """Families with the same outcome share a line, and the usual versions are stated once."""
    ((usual, _),) = Counter(row['stack'] for row in rows if row.get('stack')).most_common(1)
    alike: dict[tuple[str, ...], list[str]] = {}
    for row in rows:
        stack = '' if row.get('stack') == usual else row.get('stack', '')
        alike.setdefault((row['result'], row.get('heads', ''), stack), []).append(row['family'])
    header = 'families', 'result', 'head that `init` puts in', 'other versions'
    outcomes = sorted(alike, key=lambda outcome: (outcome[0] != 'trains', outcome))
    lines = ([', '.join(alike[outcome]), *outcome] for outcome in outcomes)
    return f'Unless a row names others, the versions were mmseg-softsl {usual}.\n\n' + table(
        header, lines
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('families', nargs='*', default=families(), help='default: all')
    parser.add_argument('--table-only', action='store_true', help='refill the table; train nothing')
    args, source, results = parser.parse_args(), _source(), RESULTS / 'families.csv'
    wanted = [] if args.table_only else args.families
    if set(wanted) - set(families()):
        parser.error(f'Choose from {", ".join(families())}.')
    with results.open(encoding='utf-8', newline='') as file:
        rows = {row['family']: row for row in csv.DictReader(file)}
    for family in wanted:
        earlier, start = rows.get(family, {}), time.process_time()
        if (earlier.get('source'), earlier.get('result')) == (source, 'trains'):
            continue
        if not can_run(family):
            print(f'{family}: needs {NEEDS[family]}; its earlier row is kept', flush=True)
            continue
        rows[family] = _row(family, source)
        write_csv(results, [rows[name] for name in sorted(rows)])
        gc.collect()
        print(
            f'{family}: {rows[family]["result"]} ({time.process_time() - start:.0f} s)', flush=True
        )
    fill(DOCS / 'architectures.md', 'families', support_table([rows[n] for n in sorted(rows)]))


if __name__ == '__main__':
    main()
