"""The study's tables. A cell is filled only if all the runs that it stands for are there."""

from __future__ import annotations

from statistics import geometric_mean, mean
from typing import Sequence

from ..results import DOCS, README, fill, table
from .methods import OLD, PARTS, RATIOS
from .runs import ROWS, SEEDS, Row, Run
from .sets import SETS

PAGE = DOCS / 'accuracy.md'
TOLERANCE = 1.5  # the points that a row may lose to scribbles alone
_TITLES = dict(
    vessels='retinal vessels (DRIVE)†',
    chase="children's retinas (CHASE)†",
    cracks='road cracks†',
    membranes='cell membranes†',
    monuseg='cell nuclei†',
    acdc='heart MRI',
    dubai='aerial images',
    camvid='streets',
    voc_sample='photos, object against background',
    voc21='photos, 21 classes, from clicks',
)


class Scores:
    def __init__(self, results: dict[Run, dict]) -> None:
        self.results = results

    def seeds(self, method: str, rows: Sequence[Row] = ROWS) -> list[int]:
        """Those that this method has on all these rows."""
        return [n for n in SEEDS if all(Run.of(row, method, n) in self.results for row in rows)]

    def _lines(self, row: Row, method: str, seeds: Sequence[int] | None) -> list[dict]:
        seeds = self.seeds(method, [row]) if seeds is None else seeds
        return [self.results[Run.of(row, method, seed)] for seed in seeds]

    def miou(self, row: Row, method: str, seeds: Sequence[int] | None = None) -> float | None:
        lines = self._lines(row, method, seeds)
        return mean(line['miou'] for line in lines) if lines else None

    def gain(self, row: Row, method: str, over: str | None = None) -> float | None:
        """Over scribbles alone of the same length, unless `over` is given, on the seeds of both."""
        over = over or 'scribble_ce' + '@long' * method.endswith('@long')
        seeds = [n for n in self.seeds(method, [row]) if n in self.seeds(over, [row])]
        ours, theirs = (self.miou(row, each, seeds) for each in (method, over))
        return None if ours is None or theirs is None else ours - theirs

    def gains(self, method: str) -> dict[Row, float]:
        found = {row: self.gain(row, method) for row in ROWS}
        return {row: gain for row, gain in found.items() if gain is not None}

    def area(self, row: Row, method: str) -> float:
        """Predicted over true area, as a geometric mean over all classes but the first."""
        ratios = [line['areas'].split()[1:] for line in self._lines(row, method, None)]
        return geometric_mean(max(float(ratio), 0.01) for each in ratios for ratio in each)


def _number(value: float | None, form: str = '.1f') -> str:
    return '' if value is None else format(value, form)


def _name(row: Row) -> str:
    return ', '.join(row)


def _summary(scores: Scores) -> str:
    old_gains = {row: gain for row, gain in scores.gains(OLD).items() if gain > 0}
    gaps, lines = scores.gains('full'), []
    for method in 'paper', OLD, 'softsl', 'shrink', 'softsl@long':
        gains = scores.gains(method)
        if not gains:
            continue
        worst, whole = min(gains, key=gains.__getitem__), len(gains) == len(ROWS)
        comparable = whole and len(gaps) == len(ROWS) and old_gains and '@' not in method
        kept = sum(gains.get(row, 0) for row in old_gains) / (sum(old_gains.values()) or 1)
        lines.append([
            f'`{method}`',
            f'{len(gains)} × {len(scores.seeds(method, list(gains)))}',
            f'{mean(gains.values()):+.1f}',
            f'{gains[worst]:+.1f} ({_name(worst)})',
            sum(gain < -TOLERANCE for gain in gains.values()),
            f'{sum(gains.values()) / sum(gaps.values()):.0%}' if comparable else '',
            f'{kept:.0%}' if comparable else '',
        ])  # fmt: skip
    header = 'against scribbles alone', 'rows × seeds', 'mean', 'worst row'
    header += f'rows over {TOLERANCE} below', 'gap closed', "of 0.3's gains"  # type: ignore
    return table(header, lines)


def _rows(scores: Scores) -> str:
    def cell(row: Row, method: str) -> str:
        gain = scores.gain(row, method)
        if gain is None:
            return ''
        score = _number(scores.miou(row, method)) if method == 'scribble_ce' else f'{gain:+.1f}'
        return f'{score} ({scores.area(row, method):.1f})'

    methods = 'scribble_ce', 'paper', OLD, 'softsl', 'softsl@long', 'full'
    lines = ([_name(row), *(cell(row, method) for method in methods)] for row in ROWS)
    return table(['set, strokes, backbone', *(f'`{method}`' for method in methods)], lines)


def _parts(scores: Scores) -> str:
    lines = []
    for loss, parts in PARTS.items():
        for part in parts:
            method = f'{loss}-{part}'
            rows = [row for row in ROWS if scores.gain(row, method, loss) is not None]
            if not rows:
                lines.append([f'`{loss}`', part, 'not run', '', '', ''])
                continue
            earned = {row: -(scores.gain(row, method, loss) or 0) for row in rows}
            most = max(earned, key=earned.__getitem__)
            size = f'{len(rows)} × {len(scores.seeds(method, rows))}'
            best = f'{earned[most]:+.1f} ({_name(most)})'
            worst = min(scores.gain(row, method) or 0 for row in rows)
            average = f'{mean(earned.values()):+.1f}'
            lines.append([f'`{loss}`', part, size, average, best, f'{worst:+.1f}'])
    header = 'loss', 'part', 'rows × seeds', 'it earns on average', 'and at most'
    return table([*header, 'worst row without it'], lines)


def choose(gains: dict[str, dict[Row, float]], left_out: str) -> str:
    """By the other sets: the method that gains most and harms no row, or else the safest one."""

    def merit(method: str) -> tuple[float, float]:
        seen = [gain for row, gain in gains[method].items() if row.dataset != left_out]
        return min(*seen, -TOLERANCE), mean(seen)

    return max(gains, key=merit)


def _weights(scores: Scores) -> str:
    """All candidates are judged on the same seeds."""
    seeds = [n for n in SEEDS if all(n in scores.seeds(method) for method in RATIOS)]
    if not seeds:
        return 'Not run.'
    common = Scores({run: line for run, line in scores.results.items() if run.seed in seeds})
    gains = {method: common.gains(method) for method in RATIOS}
    chosen = {name: choose(gains, name) for name in SETS}

    def line(title: object, own: dict[Row, float], times: object) -> list:
        worst = min(own, key=own.__getitem__)
        harmed = sum(gain < -TOLERANCE for gain in own.values())
        figures = f'{mean(own.values()):+.1f}', f'{own[worst]:+.1f} ({_name(worst)})', harmed
        return [title, f'{len(own)} × {len(seeds)}', *figures, times]

    lines = [line(RATIOS[m], gains[m], list(chosen.values()).count(m)) for m in RATIOS]
    unseen = {row: gains[chosen[row.dataset]][row] for row in ROWS}
    header = '`max_ratio`', 'rows × seeds', 'mean', 'worst row', f'rows over {TOLERANCE} below'
    last = line('as the other sets choose', unseen, '')
    return table([*header, f'chosen in so many of {len(SETS)} turns'], [*lines, last])


def _headline(scores: Scores) -> str:
    gains = scores.gains('softsl')
    rows = {title: Row(name, SETS[name].styles[0], 'dinov2') for name, title in _TITLES.items()}
    worst = min(gains, key=gains.__getitem__)
    rows[f'**the worst of all {len(gains)} rows**: {_name(worst)}'] = worst
    methods = 'scribble_ce', 'softsl', 'full'
    lines = ([title, *(_number(scores.miou(r, m)) for m in methods)] for title, r in rows.items())
    return table(["mIoU († the object's IoU)", 'scribbles alone', 'this loss', 'full masks'], lines)


def write(results: dict[Run, dict]) -> None:
    scores = Scores(results)
    if not scores.gains('softsl'):
        return
    for name, make in dict(summary=_summary, rows=_rows, parts=_parts, weights=_weights).items():
        fill(PAGE, name, make(scores))
    fill(README, 'accuracy', _headline(scores))
