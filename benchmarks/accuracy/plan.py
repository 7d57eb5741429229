"""Every run of the study. Tuning is scored on part of the training split, the rest on val."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Iterable

from . import data
from .runs import SCRIBBLE_CE, Run

SEEDS = range(3)
LONG, FULL = 3, 4  # times the steps, in a long run and on the dense masks


def _thin(dataset: str) -> dict:
    return dict(dataset=dataset, backbone='unet', steps=500, lr=0.01)


# Each set's fields of a `Run`.
BROAD: dict[str, dict] = {
    'acdc': dict(dataset='acdc'),
    'voc_sample': dict(dataset='voc_sample'),
    'camvid': dict(dataset='camvid'),
    'voc21_strokes': dict(dataset='voc21'),
    'voc21_clicks': dict(dataset='voc21', labels='clicks'),
}
THIN = {dataset: _thin(dataset) for dataset in data.THIN}
CAMVID: dict[str, dict] = {
    'camvid_unseen': dict(dataset='camvid', fold=2),  # the video of val
    'camvid_384': dict(dataset='camvid', side=480),
}
OTHER_LABELS = {
    f'{dataset}_{labels.split("_")[0]}': dict(dataset=dataset, labels=labels)
    for labels in ('clicks', 'blocks_0.5')
    for dataset in ('acdc', 'voc_sample', 'camvid', 'voc21')
    if (dataset, labels) != ('voc21', 'clicks')
}
SETS = {**BROAD, **THIN, **CAMVID, **OTHER_LABELS}
FOLDS = (
    ('acdc', 1),
    ('voc_sample', 0),
    ('voc_sample', 1),
    ('camvid', 1),
    ('camvid', 2),
    ('voc21_clicks', 1),
)


def softsl(solver: dict | None = None, **options: Any) -> dict:
    return dict(type='SoftSelfLabelingLoss', solver=solver or {}, **options)


def tree_energy(weight: float, **options: Any) -> dict:
    return dict(type='TreeEnergy', weight=weight, **options)


def densecrf(weight: float, **options: Any) -> dict:
    return dict(type='DenseCRF', weight=weight, **options)


CANDIDATES = {
    'scribble_ce_balance': dict(SCRIBBLE_CE, balance=0.5),
    **{f'tree_energy_{weight}': tree_energy(weight) for weight in (0.4, 1.2)},
    **{f'tree_energy_{w}_balance': tree_energy(w, balance=0.5) for w in (0.6, 1.2)},
    'tree_energy_0.4_sigma': tree_energy(0.4, sigma=0.002),
    **{f'densecrf_{weight}': densecrf(weight) for weight in (3, 10, 30)},
    'densecrf_20_balance': densecrf(20, balance=0.5),
}
# Each rival is its candidate with the best mean over FOLDS.
METHODS = {
    'scribble_ce': SCRIBBLE_CE,
    'densecrf': CANDIDATES['densecrf_20_balance'],
    'tree_energy': CANDIDATES['tree_energy_0.6_balance'],
    'softsl_0.1': softsl(dict(strides=(1,), guard=0), caution=0.5),
    'softsl_0.2': softsl(dict(strides='auto')),
    'softsl': softsl(),
    'full': SCRIBBLE_CE,
}
_LOSSES = {**METHODS, **CANDIDATES}

# A table of the study: for each row and column, the runs whose mean stands there.
Grid = dict  # of (method, set's name) to a list of runs


def _grid(
    methods: Iterable[str], names: Iterable[str], seeds: Iterable = (0,), times: int = 1, **how: Any
) -> Grid:
    grid = {}
    for name in names:
        for method in methods:
            run = Run(method=method, loss=_LOSSES[method], **SETS[name], **how)
            if method == 'full':  # the dearest, so of one seed
                grid[method, name] = [replace(run, labels='masks', steps=FULL * run.steps)]
            else:
                grid[method, name] = [replace(run, steps=times * run.steps, seed=n) for n in seeds]
    return grid


def tuning() -> Grid:
    grid = {}
    for name, fold in FOLDS:
        found = _grid(['scribble_ce', *CANDIDATES], [name], fold=fold, split='train')
        for (method, _), runs in found.items():
            grid[method, f'{name}/{fold}'] = runs
    return grid


def tables() -> dict[str, Grid]:
    """All that is scored on val."""
    plain = 'scribble_ce', 'softsl'
    recent = 'scribble_ce', 'softsl_0.2', 'softsl', 'full'
    return dict(
        main=_grid(METHODS, BROAD, SEEDS),
        thin=_grid([name for name in METHODS if name != 'softsl_0.1'], THIN, SEEDS),
        camvid=_grid(recent, CAMVID, SEEDS),
        long={**_grid(plain, BROAD, times=LONG), **_grid(plain, THIN, SEEDS, LONG)},
        labels=_grid(plain, OTHER_LABELS),
        trained=_grid(plain, ['acdc', 'voc_sample', 'camvid_unseen'], backbone='trained'),
        frozen=_grid(['softsl'], ['acdc', 'voc_sample'], backbone='frozen'),
    )


def runs_of(*grids: Grid) -> list[Run]:
    return [run for grid in grids for runs in grid.values() for run in runs]
