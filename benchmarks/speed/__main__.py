"""Times the solver and the loss on a real 512×512 image with 21 classes."""

from __future__ import annotations

import argparse
import csv
import platform

import torch
from matplotlib.figure import Figure
from mmengine.logging import MMLogger
from mmengine.registry import init_default_scope

from mmseg_softsl import PseudoLabelSolver
from mmseg_softsl.core.solvers.paper import STEPS

from .. import photos
from ..results import DOCS, RESULTS, fill, table, write_csv
from .measures import MEASURES

_COMPUTES = {
    'DenseCRF, half size': 'pydensecrf2, one thread: lattice and one mean-field pass at 256×256',
    'DenseCRF': 'the same at 512×512',
    'α-expansion': 'PyMaxflow, one thread: one cycle of 21 cuts towards hard labels',
    'random walker': 'scikit-image, direct solve: spreads the scribbles and ignores the network',
}


def _plot(rows: list[dict], device: str) -> None:
    figure = Figure(figsize=(6.4, 3.8), layout='constrained')
    axes = figure.subplots()
    for method in 'recipe', 'portable', 'kernel':
        points = [row for row in rows if row['method'] == method]
        axes.plot([p['ms'] for p in points], [p['energy'] for p in points], 'o-', label=method)
        for p in points:
            axes.annotate(p['steps'], (p['ms'], p['energy']), (3, 4), textcoords='offset points')
    axes.set(xscale='log', xlabel=f'milliseconds ({device}); points show steps', ylabel='energy')
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / 'images' / f'energy_time_{device}.png', dpi=110)


def _spread(row: dict, form: str = '{:.2f}×', inverse: bool = False) -> str:
    ratio, low, high = (row[key] ** (-1 if inverse else 1) for key in ('ratio', 'low', 'high'))
    return f'{form} ({form} to {form})'.format(ratio, *sorted([low, high]))


def _speed_ups() -> str:
    """The range that `benchmarks.convergence` found."""
    lines = (RESULTS / 'convergence_pairs.csv').read_text('utf-8').splitlines()
    found = [float(row['speedup']) for row in csv.DictReader(lines)]
    return f'{min(found):.0f} to {max(found):.0f}×'


def _summaries(rows: list[dict]) -> dict[str, str]:
    """For each marked place in the docs, its text."""

    def rows_of(measure: str, **wanted: object) -> list[dict]:
        return [r for r in rows if dict(wanted, measure=measure).items() <= r.items()]

    (start,), (step,) = rows_of('solvers', method='start'), rows_of('training_step')
    (recipe,) = rows_of('solvers', method='recipe', steps=STEPS)
    (kernel,), (portable,) = (
        rows_of('solvers', method=name, steps=PseudoLabelSolver().steps)
        for name in ('kernel', 'portable')
    )
    alone = {r['method']: (f'{r["ms"]:.0f}', _spread(r)) for r in rows_of('one_thread')}
    losses = [
        (r['method'], f'{r["ms"]:.0f}', _spread(r), *alone.get(r['method'], ('', '')))
        for r in rows_of('losses')
    ]
    solvers = [
        (name, f'{r["ms"]:,.0f}', _spread(r, '{:,.0f}×', inverse=True), f'{r["energy"]:,.0f}')
        for name, r in {
            "the paper's 200 gradient steps": recipe,
            'ten sweeps, portable path': portable,
            'ten sweeps, CPU kernel': kernel,
        }.items()
    ]
    peaks = [(r['method'], r['classes'], f'{r["peak_in_logits"]:.2f}×') for r in rows_of('memory')]
    others = [(r['method'], f'{r["ms"]:,.0f}', _COMPUTES[r['method']]) for r in rows_of('others')]
    return {
        'loss': table(['loss', 'ms', 'against cross-entropy', 'ms, one thread', 'ratio'], losses)
        + f'\n\nAt batch 2, the default takes {_spread(step, "{:.1%}")} of an iteration of '
        'SegFormer-B0.',
        'scaling': table(
            ['input', 'time of the default'],
            [(r['method'], _spread(r)) for r in rows_of('scaling')],
        ),
        'memory': table(['loss', 'classes', 'peak, in logits'], peaks),
        'solver': table(['solver', 'ms', 'times faster', 'energy'], solvers)
        + f'\n\nThe start, y = σ, has an energy of {start["energy"]:,.0f}.',
        'others': table(['method', 'ms', 'what it computes'], others),
        'speed': (
            f'On two CPU cores, at 512×512 with 21 classes, the whole loss takes '
            f'**{rows_of("losses", method="the default")[0]["ratio"]:.1f}× the time of '
            f"cross-entropy**. On the paper's own problem, for one such image, our CPU kernel is "
            f'{1 / kernel["ratio"]:,.0f}× faster than our autograd version of the '
            f"paper's solver; over small images and all pairs of terms it is {_speed_ups()} faster."
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    photos.add_arguments(parser)
    parser.add_argument('--device', default='cpu')
    args = parser.parse_args()
    MMLogger.get_current_instance().setLevel('WARNING')
    init_default_scope('mmseg')
    case, kind = photos.voc_case(args).to(args.device), torch.device(args.device).type
    processor = torch.cuda.get_device_name(args.device) if kind == 'cuda' else platform.machine()
    setting = dict(device=processor, threads=torch.get_num_threads(), torch=torch.__version__)
    rows = []
    for measure in MEASURES:
        for found in measure(case):
            rounded = {
                k: float(f'{v:.5g}') if isinstance(v, float) else v for k, v in found.items()
            }
            rows.append(dict(measure=measure.__name__, **rounded, **setting))
            print(rounded, flush=True)
    write_csv(RESULTS / f'speed_{kind}.csv', rows)
    _plot(rows, kind)
    for name, text in _summaries(rows).items():
        print(text, end='\n\n')
        if kind == 'cpu':
            fill(DOCS / 'speed.md', name, text)


if __name__ == '__main__':
    main()
