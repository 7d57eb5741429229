"""The study's CSV files, tables and plot."""

from __future__ import annotations

import statistics
from pathlib import Path

from matplotlib.figure import Figure

from ..results import DOCS, RESULTS, fill, table, write_csv
from . import plan, uncertainty
from .runs import Run, outcome

PAGE = DOCS / 'rivals.md'
_USUAL = 'main', 'thin', 'camvid'  # the tables of the usual length and labels
Scores = dict  # of (method, set's name) to a list of mIoUs, as in a `plan.Grid`


def _miou(run: Run, work: Path) -> float:
    found = outcome(run, work)
    if found is None:
        raise SystemExit(f'{work / run.name} did not finish. Run the study again.')
    return found['miou']


def _row(name: str, method: str, run: Run, miou: float) -> dict:
    setting = dict(labels=run.labels, optimiser='adamw', lr=run.lr, steps=run.steps)
    return dict(dataset=name, method=method, seed=run.seed, miou=miou, **setting)


def _axes(scores: Scores) -> list[list[str]]:
    """The methods and the sets, in order."""
    return [list(dict.fromkeys(each)) for each in zip(*scores)]


def _gap_closed(scores: Scores, name: str) -> str:
    plain, ours, full = (
        statistics.mean(scores[m, name]) for m in ('scribble_ce', 'softsl', 'full')
    )
    return f'{(ours - plain) / (full - plain):.0%}' if full > plain else 'no gap'


def _table(scores: Scores) -> str:
    def cell(values: list[float]) -> str:
        spread = f' ± {statistics.stdev(values):.1f}' if len(values) > 1 else ''
        return f'{statistics.mean(values):.1f}{spread}'

    methods, names = _axes(scores)
    rows = [[f'`{m}`', *(cell(scores[m, name]) for name in names)] for m in methods]
    if 'full' in methods:
        rows.append(['gap closed by `softsl`', *(_gap_closed(scores, name) for name in names)])
    if len(names) > 1:
        means = [statistics.mean(statistics.mean(scores[m, n]) for n in names) for m in methods]
        rows = [[*row, mean] for row, mean in zip(rows, [*(f'{x:.1f}' for x in means), ''])]
        names = [*names, 'mean']
    return table(['mIoU', *names], rows)


def _plot(scores: Scores) -> None:
    methods, names = _axes(scores)
    figure = Figure(figsize=(11, 5), layout='constrained')
    for axes, name in zip(figure.subplots(2, len(names) // 2, sharey=True).flat, names):
        for row, method in enumerate(methods):
            found = scores.get((method, name), [])
            axes.plot(found, [row] * len(found), 'o', alpha=0.7)
        axes.set(title=name, yticks=range(len(methods)), yticklabels=methods)
        axes.grid(alpha=0.3)
    figure.supxlabel("each seed's score")
    figure.savefig(DOCS / 'images' / 'accuracy.png', dpi=100)


def _uncertainty(main: plan.Grid, data: Path, work: Path) -> str:
    found = [uncertainty.correlations(main['softsl', name][0], data, work) for name in plan.BROAD]
    rows = [[score, *(f'{each[score]:.2f}' for each in found)] for score in found[0]]
    return table(['rank correlation', *plan.BROAD], rows)


def write(data: Path, work: Path) -> None:
    tuned = [
        dict(_row(name.split('/')[0], method, run, _miou(run, work)), fold=run.fold)
        for (method, name), (run,) in plan.tuning().items()
    ]
    write_csv(RESULTS / 'tuning.csv', tuned)
    rows: dict[tuple, dict] = {}  # a run that two tables share is listed once
    tables, usual = plan.tables(), {}
    for title, grid in tables.items():
        scores = {cell: [_miou(run, work) for run in runs] for cell, runs in grid.items()}
        fill(PAGE, title, _table(scores))
        if title in _USUAL:
            usual.update(scores)
        for (method, name), runs in grid.items():
            # Any other run gets a name of its own, so grouping by method is safe.
            label = method if title in _USUAL else f'{method}@{title}'
            for run in runs:
                rows.setdefault((name, run), _row(name, label, run, _miou(run, work)))
    write_csv(RESULTS / 'accuracy.csv', list(rows.values()))
    fill(PAGE, 'uncertainty', _uncertainty(tables['main'], data, work))
    _plot(usual)
