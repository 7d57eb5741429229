"""A trained model that turns a scribbled image into a dense mask."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mmengine.dataset import Compose
from mmengine.device import get_device
from mmengine.model import revert_sync_batchnorm
from mmengine.runner import load_checkpoint
from mmseg.registry import MODELS

from ..data import UNLABELLED, pictures
from ..data.uncertainty import pixel_uncertainty
from ..datasets.transforms.loading import is_loading
from ..models.pseudo_labels import solver_of
from ..utils.configs import leaf_configs
from .tiled_inference import pseudo_label_tiles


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


class Labeller:
    """The network sees an image as in testing; the solver works at the original size."""

    def __init__(self, config: Any, checkpoint: Path, device: str | None = None) -> None:
        model = revert_sync_batchnorm(MODELS.build(config.model))
        load_checkpoint(model, str(checkpoint), map_location='cpu', strict=True)
        self.model, self.solver = model.to(device or get_device()).eval(), solver_of(model)
        loader = config.get('test_dataloader')
        steps = next(leaf_configs(loader.dataset))['pipeline'] if loader else config.test_pipeline
        self.prepare = Compose([s for s in Compose(steps).transforms if not is_loading(s)])
        self.settings = config.model, loader or steps  # all of the config that a mask depends on

    def __call__(self, loaded: dict) -> Labelled:
        """For a sample as `Survey.read` gives it."""
        image, labels = np.atleast_3d(loaded['img']), loaded['gt_seg_map']
        packed = self.prepare({key: loaded[key] for key in ('img', 'img_shape', 'ori_shape')})
        classes, step = max(self.model.num_classes, 2), pictures.step_for(labels.shape)
        small, strokes = pictures.shrunk(image, labels)
        soft = np.empty((2, classes, *strokes.shape), np.float32)
        mask = np.empty(labels.shape, np.uint8)
        for rows, columns, sigma, y in pseudo_label_tiles(
            self.model, self.solver, packed['inputs'], image, labels, classes
        ):
            mask[rows, columns] = y.argmax(0)
            top, bottom, left, right = (
                -(-edge // step) for edge in (rows.start, rows.stop, columns.start, columns.stop)
            )
            shown = np.s_[:, -rows.start % step :: step, -columns.start % step :: step]
            soft[:, :, top:bottom, left:right] = sigma[shown], y[shown]
        if 'no_data' in loaded:
            mask[loaded['no_data'].all(2)] = UNLABELLED
        # On the preview, since a region that no scribble vouches for may span many tiles.
        preview = Preview(small, strokes, sigma=soft[0], y=soft[1])
        uncertainty = pixel_uncertainty(preview.sigma, preview.y, strokes)
        uncertainty[mask[::step, ::step] == UNLABELLED] = 0
        return Labelled(mask, float(uncertainty.mean()), preview)
