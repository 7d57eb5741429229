"""The job of `softsl score`: how good models are, by answered points."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path
from typing import Any, NamedTuple, Sequence

import numpy as np

from ..data import UNLABELLED, ScribbleError
from ..data.errors import Message, first_few, noting
from ..data.points.table import MOST_POINTS, Point, by_image, check_inside, check_slice, read_points
from ..evaluation import point_report
from ..evaluation.point_report import Scores, answers_of, as_json
from ..evaluation.point_scores import Estimate, estimate_difference
from ..utils.progress import progress
from .points import image_folders, training_images
from .prediction import Predictor
from .trained_model import noting_about_files, training_sets

_MANY_UNCLEAR = 0.1  # of the answers


class ModelScores(NamedTuple):
    checkpoint: Path
    scores: Scores
    remarks: list[str]  # on its classes' sizes, and on what flatters it

    @property
    def miou(self) -> Estimate:
        return self.scores.means['iou']


class Comparison(NamedTuple):
    """Of the model with the highest estimate, and another."""

    ahead: Path
    behind: Path
    difference: Estimate  # of their mean IoUs
    points_needed: int | None  # to show such a difference; None if that is past any table's limit

    @property
    def is_clear(self) -> bool:
        return self.difference.low > 0

    def __str__(self) -> str:
        by = 'by {:.1f} mean IoU ({:.1f} to {:.1f})'.format(*self.difference)
        if self.is_clear:
            return f'{self.ahead} is better than {self.behind}, {by}.'
        more = f'About {self.points_needed:,} points in all would.' if self.points_needed else ''
        unclear = f'The points cannot tell {self.ahead} from {self.behind}: the first leads {by}.'
        return f'{unclear} {more or "No feasible number would."}'


class ScoreResult(NamedTuple):
    points: int  # that have a class
    models: list[ModelScores]
    comparisons: list[Comparison]
    remarks: list[str]  # on the points
    notes: list[Message]  # on the files

    def as_dict(self) -> dict:
        """For JSON. Each estimate is [value, low, high]."""
        models = [
            dict(checkpoint=str(each.checkpoint), **each.scores.as_dict(), remarks=each.remarks)
            for each in self.models
        ]
        comparisons = [
            dict(
                ahead=str(each.ahead),
                behind=str(each.behind),
                difference=as_json(each.difference),
                clear=each.is_clear,
                points_needed=each.points_needed,
            )
            for each in self.comparisons
        ]
        return dict(
            points=self.points, models=models, comparisons=comparisons, remarks=self.remarks
        )


def _predicted(predictor: Predictor, points: Sequence[Point], classes: list[str]) -> np.ndarray:
    """At each point, what `predict` would write, as a place in `classes`."""
    if sorted(predictor.classes) != sorted(classes):
        own, first = (first_few(names, 12) for names in (predictor.classes, classes))
        fault = f"its classes are {own}, and the first model's are {first}. Score them apart."
        raise ScribbleError(fault, path=predictor.checkpoint)
    predicted, images = np.empty(len(points), int), by_image(points)
    for path, places in progress(images.items(), len(images), 'Scoring'):
        with contextlib.closing(predictor.open(path, None, None)) as file:
            mask = predictor.segment(file).mask
        for place in places:
            point = points[place]
            check_slice(point, len(mask))
            check_inside(point, mask.shape[1:])
            label = mask[point.slice or 0, point.y, point.x]
            if label == UNLABELLED:
                fault = f'it has no data at x={point.x}, y={point.y}. Answer that point with ?.'
                raise ScribbleError(fault, path=path)
            predicted[place] = classes.index(predictor.classes[label])
    return predicted


def _remarks(predictor: Predictor, points: Sequence[Point], scores: Scores) -> list[str]:
    remarks, learned = scores.wrong_sizes(), point_report.learned_note(points, predictor.point_use)
    if remarks and not learned:
        remarks.append(
            "To set the classes' sizes by these points, train again with `softsl init --points`, "
            'or with ClassSizeHook.'
        )
    trained: set[Path] = set()
    with contextlib.suppress(OSError, ValueError), noting([]):  # they need not be on this machine
        trained = {path.resolve() for path in training_images([*training_sets(predictor.config)])}
    seen = sum(len(own) for path, own in by_image(points).items() if path.resolve() in trained)
    if seen:
        remarks.append(
            f'{seen} of the points lie on training images, so new images may score lower. For '
            'those, draw points with --images.'
        )
    return [*remarks, *filter(None, [learned])]


def _table_remarks(points: Sequence[Point], scores: Scores) -> list[str]:
    labels, remarks = [point.label for point in points], [point_report.scarce_note(scores)]
    if None in labels:
        remarks.append(f'Not answered yet: {labels.count(None)} of the {len(labels)} points.')
    unclear = labels.count(UNLABELLED)
    if unclear:
        many = unclear > _MANY_UNCLEAR * (len(labels) - labels.count(None))
        doubt = ' If those are the hard places, the scores flatter.' * many
        remarks.append(f'"Cannot tell" leaves out {unclear} of the points.{doubt}')
    return list(filter(None, remarks))


def _compare(
    points: Sequence[Point], models: list[ModelScores], predicted: list[np.ndarray]
) -> list[Comparison]:
    best, *others = sorted(range(len(models)), key=lambda n: -models[n].miou.value)
    (truth, weights), classes, comparisons = answers_of(points), models[0].scores.classes, []
    for other in others:
        pair = predicted[best], predicted[other]
        difference, needed = estimate_difference(truth, *pair, weights, len(classes))
        rounded = 100 * math.ceil(needed / 100) if needed <= MOST_POINTS else None
        names = models[best].checkpoint, models[other].checkpoint
        comparisons.append(Comparison(*names, difference, rounded))
    return comparisons


def score(
    config: Any, checkpoints: Any, points: str | os.PathLike, *, device: str | None = None
) -> ScoreResult:
    """Estimate models' scores from answered points, as `softsl score` does.

    Args:
        config: A config, its path, or the name of a shipped one.
        checkpoints: A checkpoint, or a list of them. For one of another config, list the pair
            `(config, checkpoint)`.
        points: The folder of `draw_points`, or its table.
        device: Such as 'cpu' or 'cuda:1'. By default a GPU, if there is one.

    Returns:
        Each model's scores with their 95% intervals, and how the best compares with the others.
    """
    listed = [checkpoints] if isinstance(checkpoints, (str, os.PathLike)) else list(checkpoints)
    pairs = [each if isinstance(each, (list, tuple)) else (config, each) for each in listed]
    if not pairs:
        raise ValueError('Name a checkpoint to score.')
    for _, checkpoint in pairs:
        if not Path(checkpoint).is_file():
            raise FileNotFoundError(f'There is no checkpoint at {checkpoint}. Check the path.')
    notes: list[Message] = []
    models: list[ModelScores] = []
    predicted: list[np.ndarray] = []
    for own, checkpoint in pairs:
        with noting_about_files(notes):
            predictor = Predictor(own, checkpoint, device)
        if not models:
            classes, folders = predictor.classes, image_folders([*training_sets(predictor.config)])
            table = read_points(points, classes, folders)
            answered = table.answered()
        with noting(notes):
            predicted.append(_predicted(predictor, answered, classes))
        scores = Scores.of(answered, predicted[-1], classes)
        models.append(ModelScores(Path(checkpoint), scores, _remarks(predictor, answered, scores)))
    remarks = _table_remarks(table.points, models[0].scores)
    return ScoreResult(len(answered), models, _compare(answered, models, predicted), remarks, notes)
