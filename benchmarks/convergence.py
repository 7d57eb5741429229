"""How close the default solver gets on real images, beside the paper's recipe and the optimum."""

from __future__ import annotations

import argparse
import itertools
import statistics
from functools import partial
from typing import Iterator

import torch
from mmengine.logging import MMLogger

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.apis.benchmark import measure
from mmseg_softsl.core.scheme import COUPLING_CODES, POTTS_FORMS

from . import photos
from .accuracy.data import DATASETS
from .results import DOCS, RESULTS, fill, table, write_csv
from .speed.clock import medians


def _spread(
    args: argparse.Namespace, each: int, datasets: tuple = DATASETS
) -> Iterator[tuple[str, photos.Case]]:
    return itertools.chain.from_iterable(photos.cases(args, name, each) for name in datasets)


def images(args: argparse.Namespace) -> tuple[list[dict], str]:
    default, recipe = PseudoLabelSolver(), PseudoLabelSolver(method='paper')
    rows: list[dict] = []
    for name, case in _spread(args, 17):
        ours, theirs = (case.energy(default, solver(*case)) for solver in (default, recipe))
        rows.append(dict(image=name, default=round(ours, 2), recipe=round(theirs, 2)))
    ratios = [row['default'] / row['recipe'] for row in rows]
    return rows, (
        f"On {len(rows)} images, the sweeps' energy is {min(ratios):.3f} to {max(ratios):.3f} of "
        f"the recipe's, with a median of {statistics.median(ratios):.3f}."
    )


def _race(name: str, case: photos.Case, potts: str, coupling: str) -> dict:
    default = PseudoLabelSolver(coupling=coupling, potts=potts)
    recipe = PseudoLabelSolver(coupling=coupling, potts=potts, method='paper')
    slow, _, y = measure(partial(recipe, *case), case.device)
    fast = medians(dict(default=partial(default, *case)), 3, case.device)['default']
    ratio = case.energy(default, default(*case)) / case.energy(default, y)
    found = dict(energy_ratio=round(ratio, 4), speedup=round(slow / fast))
    return dict(image=name, potts=potts, coupling=coupling, **found)


def pairs(args: argparse.Namespace) -> tuple[list[dict], str]:
    rows = [
        _race(name, case, potts, coupling)
        for name, case in _spread(args, 1, DATASETS[:2])
        for potts, coupling in itertools.product(POTTS_FORMS, COUPLING_CODES)
    ]

    def worst(potts: str, coupling: str) -> str:
        own = [row for row in rows if (row['potts'], row['coupling']) == (potts, coupling)]
        return f'{max(r["energy_ratio"] for r in own):.3f}, {min(r["speedup"] for r in own)}×'

    lines = [[f'`{p}`', *(worst(p, c) for c in COUPLING_CODES)] for p in POTTS_FORMS]
    return rows, table(['potts \\ coupling', *(f'`{c}`' for c in COUPLING_CODES)], lines)


def jaccard(args: argparse.Namespace) -> tuple[list[dict], str]:
    quadratic = partial(PseudoLabelSolver, coupling='q', potts='q')
    exact = quadratic(method='exact')
    solvers = dict(
        recipe=quadratic(method='paper'), default=quadratic(), steps_200=quadratic(steps=200)
    )
    rows: list[dict] = []
    for name, case in itertools.islice(_spread(args, 34), 100):
        best, row = exact(*case), {}
        for method, solver in solvers.items():
            y = solver(*case)
            row[method] = round(
                100 * float(torch.minimum(y, best).sum() / torch.maximum(y, best).sum()), 4
            )
        rows.append(dict(image=name, **row))
    titles = "the paper's recipe", 'the sweeps', 'the sweeps, `steps=200`'
    columns = [[row[method] for row in rows] for method in solvers]
    lines = [(t, f'{statistics.mean(c):.3f}%', f'{min(c):.3f}%') for t, c in zip(titles, columns)]
    return rows, table(['method', f'mean of {len(rows)} images', 'worst'], lines)


def main() -> None:
    parts = {part.__name__: part for part in (images, pairs, jaccard)}
    parser = argparse.ArgumentParser(description=__doc__)
    photos.add_arguments(parser)
    parser.add_argument('--parts', nargs='+', choices=parts, default=list(parts))
    args = parser.parse_args()
    MMLogger.get_current_instance().setLevel('WARNING')
    for name in args.parts:
        rows, summary = parts[name](args)
        write_csv(RESULTS / f'convergence_{name}.csv', rows)
        fill(DOCS / 'solver.md', name, summary)
        print(summary)


if __name__ == '__main__':
    main()
