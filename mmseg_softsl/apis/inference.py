"""A trained model that turns a scribbled image into a dense mask."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data import UNLABELLED, pictures
from ..data.boxes.targets import RULED_OUT, BoxTargets
from ..data.orientation import Turn
from ..data.uncertainty import pixel_uncertainty
from ..datasets.transforms.boxes import PLACES, targets_of, with_outlines
from ..models.pseudo_labels import solver_of
from ..utils.config_files import load_config
from .tiled_inference import pseudo_label_tiles
from .trained_model import TrainedModel, require_finite


class Preview(NamedTuple):
    """At a bounded size."""

    image: np.ndarray
    scribbles: np.ndarray
    sigma: np.ndarray  # the prediction
    y: np.ndarray  # the pseudo-labels


class Labelled(NamedTuple):
    mask: np.ndarray
    uncertainty: float
    preview: Preview

    def picture(self, palette: pictures.Palette) -> np.ndarray:
        image, labels, sigma, y = self.preview
        return pictures.review(pictures.displayable(image), labels, sigma, y, palette)


def _within_boxes(y: np.ndarray, sigma: np.ndarray, targets: BoxTargets) -> np.ndarray:
    """Where the pseudo-labels hold only classes that are ruled out, the prediction decides."""
    maps, of_class = targets.log_weights(len(y))
    weights = np.where(maps > RULED_OUT, np.exp(maps), 0)[of_class]
    y = weights * (y + 1e-3 * sigma + 1e-20)
    return y / y.sum(0)


class Labeller(TrainedModel):
    """The network sees an image as in testing; the solver works at the original size."""

    def __init__(
        self, config: Any, checkpoint: Path, device: str | None = None, **options: Any
    ) -> None:
        super().__init__(config, checkpoint, device, **options)
        config = load_config(config)  # as it was given, since building may have added to it
        self.solver = solver_of(self.model)
        # All of the config that a mask depends on.
        self.settings = self.config.model, config.get('test_dataloader') or config.test_pipeline

    def __call__(self, loaded: dict) -> Labelled:
        """For a sample as `Survey.read` gives it. A turned slice's result is turned back."""
        image, labels = np.atleast_3d(loaded['img']), loaded['gt_seg_map']
        classes, step = self.num_classes, pictures.step_for(labels.shape)
        small, strokes = pictures.shrunk(image, labels)
        soft = np.empty((2, classes, *strokes.shape), np.float32)
        mask = np.empty(labels.shape, np.uint8)
        for rows, columns, sigma, y in pseudo_label_tiles(
            self.model, self.solver, self.seen(loaded), image, labels, classes
        ):
            require_finite(float(sigma.sum()), loaded.get('img_path'))
            if PLACES in loaded:
                y = _within_boxes(y, sigma, targets_of(loaded, (rows, columns)))
                drawn = labels[rows, columns] != UNLABELLED  # a stroke overrules the boxes
                y[:, drawn] = labels[rows, columns][drawn] == np.arange(classes)[:, None]
            mask[rows, columns] = y.argmax(0)
            top, bottom, left, right = (
                -(-edge // step) for edge in (rows.start, rows.stop, columns.start, columns.stop)
            )
            shown = np.s_[:, -rows.start % step :: step, -columns.start % step :: step]
            soft[:, :, top:bottom, left:right] = sigma[shown], y[shown]
        if 'no_data' in loaded:
            mask[loaded['no_data'].all(2)] = UNLABELLED
        # On the preview, since a region without a scribble of its class may span many tiles.
        uncertainty = pixel_uncertainty(soft[0], soft[1], strokes)
        uncertainty[mask[::step, ::step] == UNLABELLED] = 0
        turn = loaded.get('turn', Turn())
        sigma, y = turn.undo(soft, -2)
        if PLACES in loaded:
            strokes = pictures.shrunk(image, with_outlines(loaded))[1]
        preview = Preview(turn.undo(small), turn.undo(strokes), sigma, y)
        return Labelled(turn.undo(mask), float(uncertainty.mean()), preview)
