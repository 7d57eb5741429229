"""The zoo's rows as a CSV, a table beside the quoted scores, and a metafile."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from statistics import mean, stdev

import yaml

from .. import results
from .runs import DATASETS, METHODS, NETWORK, NETWORKS, ZOO, config_path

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
NOT_MEASURED = 'not measured yet'


def merged(path: Path, rows: list[dict]) -> list[dict]:
    """The file's rows, with these in place of those of the same runs, or of another network."""
    earlier = results.read_csv(path)
    if rows:
        earlier = [row for row in earlier if row['network'] == rows[0]['network']]
    by_run = {
        (ZOO.index((row['dataset'], row['method'])), row['seed']): row for row in [*earlier, *rows]
    }
    return [by_run[run] for run in sorted(by_run)]


def _values(rows: list[dict], dataset: str, method: str, column: str) -> list[float]:
    own = [row for row in rows if (row['dataset'], row['method']) == (dataset, method)]
    return [row[column] for row in own]


def _cell(rows: list[dict], dataset: str, method: str) -> str:
    dice = _values(rows, dataset, method, 'dice')
    if not dice:
        return NOT_MEASURED if (dataset, method) in ZOO else ''
    spread = f' ± {stdev(dice):.3f}' if len(dice) > 1 else ''
    largest = mean(_values(rows, dataset, method, 'dice_largest_component'))
    minutes = mean(_values(rows, dataset, method, 'cpu_minutes'))
    seeds = f'{len(dice)} seeds' if len(dice) > 1 else '1 seed'
    return f'**{mean(dice):.3f}**{spread} ({largest:.3f}); {seeds}, {minutes:.0f} min'


def table(rows: list[dict], split: str) -> str:
    """The quoted scores are the test split's, so they never stand beside those of `val`."""
    lines = [[f'ours: {LABELS[m]}', *(_cell(rows, d, m) for d in DATASETS)] for m in METHODS]
    if split == 'test':
        lines += [[f'quoted: {name}', *scores] for name, scores in QUOTED.items()]
    legend = '**Our scores are not measured yet.**'
    if rows:
        legend = (
            'Ours: the mean and standard deviation over seeds, in brackets the Dice of the largest '
            'components alone, and the CPU minutes of one training.'
        )
    return f'{results.table([f"{split} Dice", *DATASETS.values()], lines)}\n\n{legend}'


def source(rows: list[dict]) -> str:
    """Says which configs the rows belong to."""
    if rows[0]['network'] == NETWORK:
        return f'Our figures are those of the `{NETWORK}` configs.'
    return (
        f'**Our figures are those of the `{rows[0]["network"]}` configs. The `{NETWORK}` configs '
        'have not been scored yet.**'
    )


def metafile(rows: list[dict]) -> str:
    """As mmseg's, with scores in per cent. A model that has not been tested has no results."""
    models = []
    for network, (dataset, method) in product(NETWORKS, ZOO):
        path, name = config_path(dataset, method, network), DATASETS[dataset]
        own = [row for row in rows if row['network'] == network]
        model: dict = {
            'Name': path.stem,
            'In Collection': 'SoftSL',
            'Config': f'configs/zoo/{path.name}',
            'Metadata': {'Training Data': name, 'Architecture': list(NETWORKS[network])},
        }
        if dice := _values(own, dataset, method, 'dice'):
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
    results.fill(checkout / 'docs/zoo.md', 'source', source(rows))
    (checkout / 'configs/zoo/metafile.yaml').write_text(metafile(rows), 'utf-8')
