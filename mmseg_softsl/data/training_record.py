"""What a model was trained on, as its checkpoint and its ONNX file record it."""

from __future__ import annotations

from typing import Any, NamedTuple, Sequence

import numpy as np

from .errors import Message, ScribbleError, first_few, warn
from .imageio.geometry import Geometry

KEY = 'training_record'  # in a checkpoint's `meta`, and in an ONNX file's metadata
POINTS_KEY = 'answered_points'  # in a checkpoint's `meta`


class Grid(NamedTuple):
    """The pixels of one image. Each pair is for its rows and its columns."""

    size: Sequence[int]
    pixel_size: Sequence[float] | None = None  # if the file states one, with its unit
    unit: str | None = None  # 'mm' for every length, or 'degree'
    spacing: Sequence[float] | None = None  # the same in the file's own unit, for ResizeToSpacing


def grid_of(loaded: dict, geometry: Geometry | None) -> Grid:
    """Of a sample as the loader has left it, so perhaps turned."""
    height, width = loaded['ori_shape'][:2]
    own = loaded.get('spacing')
    grid = Grid((int(height), int(width)), spacing=own and (own.rows, own.columns))
    if geometry is None or geometry.spacing is None or geometry.unit is None:
        return grid
    steps = float(geometry.spacing.rows), float(geometry.spacing.columns)
    swapped = 'turn' in loaded and loaded['turn'].swap
    return grid._replace(pixel_size=steps[::-1] if swapped else steps, unit=geometry.unit)


class TrainingRecord(NamedTuple):
    """The orientation is that of all the training files, and the rest is measured on a sample."""

    classes: list[str]
    bands: list[int]  # each count that occurs; 1 stands for grey, however it is stored
    depths: list[str]  # each type of number that occurs, as the loader reads it
    intensity: list[float]  # the lowest and the highest value, but for outliers
    window: Any  # that of ScaleIntensity, or None without one
    grids: list[Grid]
    scale: float | None  # the median factor by which the test pipeline, if any, resized these
    orientation: list[list[float]] | None  # the directions of `orientation.py`

    def as_dict(self) -> dict:
        """Of built-in types alone, so that the checkpoint opens without this package."""
        return dict(self._asdict(), grids=[dict(grid._asdict()) for grid in self.grids])

    @property
    def directions(self) -> np.ndarray | None:
        return None if self.orientation is None else np.array(self.orientation)


def record_in(checkpoint: dict) -> TrainingRecord | None:
    """None if it was trained without one. Fields that a later release adds are passed over."""
    stored = checkpoint.get('meta', {}).get(KEY)
    if not stored:
        return None
    grids = [Grid(*(grid[name] for name in Grid._fields)) for grid in stored['grids']]
    return TrainingRecord(*(stored[name] for name in TrainingRecord._fields))._replace(grids=grids)


class PointUse(NamedTuple):
    """How answered points have set a model's class sizes."""

    keys: list[str]  # of the points, also those of a run that this one was fine-tuned from
    offsets: list[float]  # of the scribble term, for each class
    optimism: float | None = None  # of the mean IoU on these points, in per cent, at the run's end


def point_use_in(checkpoint: dict) -> PointUse | None:
    stored = checkpoint.get('meta', {}).get(POINTS_KEY)
    return PointUse(*(stored[name] for name in PointUse._fields)) if stored else None


def check_classes(checkpoint: dict, configured: Sequence[str] | None, path: Any = None) -> None:
    """Refuse a config that gives a class another number than the checkpoint does.

    The numbers in label files may follow either order, so renumbering would be a guess. Other
    names in the same places, and a checkpoint without a record, get a warning.
    """
    record = record_in(checkpoint)
    dataset = checkpoint.get('meta', {}).get('dataset_meta') or {}
    trained = record.classes if record else list(map(str, dataset.get('classes', ())))
    given = list(map(str, configured or ()))
    if not trained or not given or trained == given:
        return
    pairs = list(zip(trained, given))
    first = next((n for n, (ours, theirs) in enumerate(pairs) if ours != theirs), 0)
    start = max(first - 8, 0)  # so that a long list shows the difference
    old, new = ('…, ' * bool(start) + first_few(each[start:], 12) for each in (trained, given))
    fault = Message(
        f"its classes are {old}, and the config's are {new}. List them in the config in the "
        "checkpoint's order, as in the copy that training saved beside it.",
        path=path,
    )
    if record and any(ours != theirs and theirs in trained for ours, theirs in pairs):
        raise ScribbleError(fault)
    warn(fault)


def length_text(length: float, unit: str | None) -> str:
    """In a unit that suits its size."""
    if unit != 'mm':
        return f'{length:.3g} {unit}s'
    units = ('m', 1e3, 100), ('mm', 1, 0.1), ('µm', 1e-3, 1e-4), ('nm', 1e-6, 0)
    name, millimetres, _ = next(each for each in units if length >= each[2])
    return f'{length / millimetres:.3g} {name}'
