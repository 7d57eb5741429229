"""The zoo's rows as a table beside the quoted scores, and as a metafile."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from statistics import mean, stdev

import yaml

from .. import results
from .runs import DATASETS, METHODS, NETWORKS, ZOO, config_path

# Test Dice on MSCMRseg and on ACDC. A dagger marks a score that is known only at second hand.
QUOTED = {
    '[CycleMix](https://arxiv.org/abs/2203.01475)': ('0.800†', '0.848†'),
    '[ScribFormer](https://arxiv.org/abs/2402.02029)': ('0.839†', '0.888†'),
    '[ZScribbleSeg](https://arxiv.org/abs/2605.06266)': ('0.870†', ''),
    '[QMaxViT-Unet+](https://arxiv.org/abs/2502.10294), pretrained': (
        '0.884',
        '0.891, on another split',
    ),
    'nnU-Net on full masks': ('0.90†', '0.92†'),
}
LABELS = dict(softsl='this loss', scribble_ce='scribbles alone', full='full masks')


def _values(rows: list[dict], run: tuple[str, ...], column: str) -> list[float]:
    """Over the seeds of a network, a dataset and a method."""
    return [row[column] for row in rows if (row['network'], row['dataset'], row['method']) == run]


def _cell(rows: list[dict], *run: str) -> str:
    dice = _values(rows, run, 'dice')
    if not dice:
        return ''
    spread = f' ± {stdev(dice):.3f}' if len(dice) > 1 else ''
    largest = mean(_values(rows, run, 'dice_largest_component'))
    minutes = mean(_values(rows, run, 'cpu_minutes'))
    seeds = f'{len(dice)} seeds' if len(dice) > 1 else '1 seed'
    return f'**{mean(dice):.3f}**{spread} ({largest:.3f}); {seeds}, {minutes:.0f} min'


def table(rows: list[dict], split: str) -> str:
    """The quoted scores are the test split's, so they never stand beside those of `val`."""
    lines = []
    for network, method in product(NETWORKS, METHODS):
        cells = [_cell(rows, network, dataset, method) for dataset in DATASETS]
        if any(cells):
            lines.append([f'ours, `{network}`: {LABELS[method]}', *cells])
    if split == 'test':
        lines += [[f'quoted: {name}', *scores] for name, scores in QUOTED.items()]
    return results.table([f'{split} Dice', *DATASETS.values()], lines)


def metafile(rows: list[dict]) -> str:
    """As mmseg's, with scores in per cent. A model that has not been tested has no results."""
    models = []
    for network, (dataset, method) in product(NETWORKS, ZOO):
        path, name = config_path(dataset, method, network), DATASETS[dataset]
        model: dict = {
            'Name': path.stem,
            'In Collection': 'SoftSL',
            'Config': f'configs/zoo/{path.name}',
            'Metadata': {'Training Data': name, 'Architecture': list(NETWORKS[network])},
        }
        if dice := _values(rows, (network, dataset, method), 'dice'):
            metrics = {'Dice': round(100 * mean(dice), 2)}
            model['Results'] = [dict(Task='Semantic Segmentation', Dataset=name, Metrics=metrics)]
        models.append(model)
    paper = dict(
        Title='Soft Self-labeling and Potts Relaxations for Weakly-Supervised Segmentation',
        URL='https://arxiv.org/abs/2507.01721',
    )
    collection = dict(Name='SoftSL', License='Apache License 2.0', Paper=paper)
    content = yaml.safe_dump(dict(Collections=[collection], Models=models), sort_keys=False)
    return f'# Written by `python -m benchmarks.published --test`.\n{content}'


def publish(rows: list[dict], checkout: Path) -> None:
    """Put the test split's rows into the page and the metafile."""
    results.fill(checkout / 'docs/zoo.md', 'published', table(rows, 'test'))
    (checkout / 'configs/zoo/metafile.yaml').write_text(metafile(rows), 'utf-8')
