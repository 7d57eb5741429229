"""One model's scores on answered points: as a table, as JSON, and as advice."""

from __future__ import annotations

import math
from typing import NamedTuple, Sequence

import numpy as np
from prettytable import PrettyTable

from ..data.errors import counted, first_few
from ..data.points.table import Point
from ..data.training_record import PointUse
from .point_scores import SCORES, Estimate, estimate_scores

_FEW = 10  # answers of a class, below which its scores say little
_WRONG_SIZE = 1.2  # the least ratio of areas that is worth a remark
_TITLES = 'IoU', 'Dice', 'precision', 'recall', 'share of area'


def answers_of(points: Sequence[Point]) -> tuple[np.ndarray, np.ndarray]:
    """Their classes and their weights."""
    return np.array([p.label for p in points]), np.array([p.weight for p in points])


def as_text(estimate: Estimate | None) -> str:
    if estimate is None or math.isnan(estimate.value):
        return '-'
    return '{:.1f} ({:.1f}-{:.1f})'.format(*estimate)


def as_json(estimate: Estimate) -> list[float | None]:
    return [round(number, 2) if math.isfinite(number) else None for number in estimate]


def learned_note(points: Sequence[Point], use: Sequence | None) -> str | None:
    """For a model whose class sizes some of these points have set. `use` is its `PointUse`."""
    if not use:
        return None
    keys, _, optimism = PointUse(*use)
    shared = len(set(keys) & {point.key for point in points})
    note = f"{shared} of these points have trained the model, by setting its classes' sizes"
    if optimism is None:
        return f'{note}, so they flatter it a little.' if shared else None
    amount = f'{max(optimism, 0):.1f}'
    return f'{note}. By cross-fitting, that adds {amount} to its mean IoU.' if shared else None


class Scores(NamedTuple):
    """In per cent, by the names 'iou', 'dice', 'precision' and 'recall'."""

    means: dict[str, Estimate]
    # Each class also has its 'share' of the area, and 'size': predicted over true area.
    classes: dict[str, dict[str, Estimate]]
    answers: dict[str, int]  # how many points each class has

    @classmethod
    def of(cls, points: Sequence[Point], predicted: np.ndarray, names: Sequence[str]) -> Scores:
        truth, weights = answers_of(points)
        means, own = estimate_scores(truth, predicted, weights, len(names))
        counts = np.bincount(truth, minlength=len(names)).tolist()
        return cls(means, dict(zip(names, own)), dict(zip(names, counts)))

    def table(self) -> str:
        table = PrettyTable(['class', 'points', *_TITLES], align='r')
        rows = [(name, self.answers[name], own) for name, own in self.classes.items()]
        for name, count, own in [*rows, ('mean', '', self.means)]:
            table.add_row([name, count, *(as_text(own.get(score)) for score in SCORES)])
        return str(table)

    def as_dict(self) -> dict:
        means = {f'm{score}': as_json(value) for score, value in self.means.items()}
        classes = {
            name: dict(points=self.answers[name], **{k: as_json(v) for k, v in own.items()})
            for name, own in self.classes.items()
        }
        return dict(means, classes=classes)

    def scarce(self) -> list[str]:
        """The classes with too few points."""
        return [name for name, count in self.answers.items() if count < _FEW]

    def wrong_sizes(self) -> list[str]:
        """A sentence for each class whose predicted area is surely not its true one."""
        sentences = {}
        for name, own in self.classes.items():
            size, low, high = own['size']
            if size == 0 and high < 1:
                sentences[name] = f'{name} is never drawn: scribble more of it.'
            elif math.isinf(size) and low > 1:
                sentences[name] = f'{name} is drawn, but no point is answered as it.'
            elif low > 1 and size > _WRONG_SIZE:
                sentences[name] = f'{name} is drawn {size:.1f} times too large.'
            elif high < 1 and size < 1 / _WRONG_SIZE:
                sentences[name] = f'{name} is drawn {1 / size:.1f} times too small.'
        if len(sentences) > 1:  # the commonest class only mirrors the others
            sentences.pop(max(self.classes, key=lambda name: self.classes[name]['share']), None)
        return list(sentences.values())


def scarce_note(scores: Scores) -> str | None:
    listed = [f'{name} ({counted(scores.answers[name], "point")})' for name in scores.scarce()]
    cure = 'Draw more with `softsl points CONFIG CHECKPOINT --add`.'
    return f'Too few points to judge {first_few(listed, 12)}. {cure}' if listed else None
