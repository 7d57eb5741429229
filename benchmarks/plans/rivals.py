"""Two pixel classifiers that a user might pick instead, in our rendering of their recipes.

ilastik and Labkit are desktop programs. Convpaint's package needs napari and torchvision, and
takes its weights from a source of its own. Like them, both work at the images' own size.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path
from typing import Any, Sequence

import cv2
import numpy as np

from .data import files_in, paired, read_slices, write_mask

_MOST_PIXELS = 100_000  # that a forest learns from, shared evenly among the files


class FilterForest:
    """As in ilastik and Labkit: intensity, edge and texture filters, and a forest of 100 trees."""

    def __init__(self, files: int) -> None:
        from sklearn.ensemble import RandomForestClassifier

        self.classifier = RandomForestClassifier(100, random_state=0)
        self.share, self.rng = _MOST_PIXELS // files, np.random.default_rng(0)

    def features(self, image: np.ndarray) -> np.ndarray:
        from skimage.feature import multiscale_basic_features

        return multiscale_basic_features(image, sigma_min=0.7, sigma_max=11.2, channel_axis=2)

    def examples(
        self, image: np.ndarray, labels: np.ndarray, drawn: np.ndarray, slices: int
    ) -> Any:
        chosen = self.rng.permutation(int(drawn.sum()))[: max(self.share // slices, 1)]
        return self.features(image)[drawn][chosen], labels[drawn][chosen], np.ones(len(chosen))

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        features = self.features(image)
        found = self.classifier.predict_proba(features.reshape(-1, features.shape[2]))
        return found.reshape(*features.shape[:2], -1)


class DinoTrees:
    """As in Convpaint: the last layer of DINOv2-S, and CatBoost with Convpaint's settings."""

    patch = 14

    def __init__(self, files: int) -> None:
        from catboost import CatBoostClassifier
        from mmseg.registry import MODELS

        from mmseg_softsl.models.backbones.hub import hub_backbone

        self.classifier = CatBoostClassifier(
            iterations=100, learning_rate=0.1, depth=5, verbose=0, allow_writing_files=False
        )
        self.backbone = hub_backbone('dinov2-small')
        self.network = MODELS.build(self.backbone.config)
        self.network.init_weights()
        self.network.eval()

    def features(self, image: np.ndarray) -> np.ndarray:
        """In bfloat16 where that is faster, as our own are in training."""
        import torch

        from mmseg_softsl.engine.amp import has_bfloat16
        from mmseg_softsl.engine.feature_cache import fused_attention

        normalised = (255 * image - self.backbone.mean) / self.backbone.std
        inputs = torch.from_numpy(normalised).float().permute(2, 0, 1)[None]
        mixed = torch.autocast('cpu', torch.bfloat16, has_bfloat16())
        with torch.no_grad(), mixed, fused_attention(self.network):
            return self.network(inputs)[0][0].permute(1, 2, 0).float().numpy()

    def examples(
        self, image: np.ndarray, labels: np.ndarray, drawn: np.ndarray, slices: int
    ) -> Any:
        """A patch's scribbled pixels of one class are one example, weighted by their number."""
        places = np.column_stack([np.argwhere(drawn) // self.patch, labels[drawn]])
        places, counts = np.unique(places, axis=0, return_counts=True)
        return self.features(image)[places[:, 0], places[:, 1]], places[:, 2], counts

    def probabilities(self, image: np.ndarray) -> np.ndarray:
        features = self.features(image)
        found = self.classifier.predict_proba(features.reshape(-1, features.shape[2]))
        found = found.reshape(*features.shape[:2], -1).astype(np.float32)
        enlarged = cv2.resize(found, None, fx=self.patch, fy=self.patch)
        return enlarged[: image.shape[0], : image.shape[1]]


RIVALS = dict(forest=FilterForest, dino_trees=DinoTrees)


def _images(path: Path) -> np.ndarray:
    """Slices × rows × columns × bands, from 0 to 1. A scan is scaled to its own range."""
    slices = read_slices(path, 'RGB').astype(np.float32)
    if slices.ndim == 4:
        return slices / 255
    low, high = np.percentile(slices, (0.5, 99.5))
    return ((slices - low) / (high - low)).clip(0, 1).astype(np.float32)[..., None]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser('python -m benchmarks.plans.rivals', description=__doc__)
    parser.add_argument('rival', choices=RIVALS)
    for name in 'images', 'scribbles', 'val_images', 'out':
        parser.add_argument(name, type=Path)
    parser.add_argument('classes', type=int, help='larger values are unlabelled')
    args = parser.parse_args(argv)
    pairs, examples = paired(args.images, args.scribbles), []
    rival: Any = RIVALS[args.rival](len(pairs))
    for image_file, label_file in pairs:
        images = _images(image_file)
        for image, labels in zip(images, read_slices(label_file).astype(int)):
            drawn = labels < args.classes
            if drawn.any():
                examples.append(rival.examples(image, labels, drawn, len(images)))
    features, classes, weights = map(np.concatenate, zip(*examples))
    rival.classifier.fit(features, classes, sample_weight=weights)
    print(f'Trained after {time.process_time():.1f} CPU seconds.')
    for path in files_in(args.val_images):
        best = np.array([rival.probabilities(image).argmax(2) for image in _images(path)])
        write_mask(args.out, path, np.asarray(rival.classifier.classes_, np.uint8)[best])


if __name__ == '__main__':
    main()
