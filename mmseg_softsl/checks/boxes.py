"""What `check` says of a training set's boxes."""

from __future__ import annotations

from collections import Counter
from typing import Any, Sequence

from ..data.boxes.detail import BoxFacts
from ..data.errors import Message, counted
from ..datasets.box_dataset import BoxDataset
from ..datasets.transforms.boxes import IMAGES
from ..datasets.transforms.padding import blind_steps
from ..utils.configs import kind_of, leaf_datasets, parts_of
from .dataset import Survey

_CROWDED = 0.7  # the share of the pixels in boxes from which too little is known to be background


class BoxCounts:
    def __init__(self) -> None:
        self.boxes: Counter[int] = Counter()  # by class
        self.loose = self.images = 0

    def add(self, loaded: dict) -> None:
        for image in loaded.get(IMAGES, ()):
            self.boxes.update(box.label for box in image.boxes)
            self.loose += sum(not box.tight for box in image.boxes)
            self.images += bool(image.boxes)

    def taught(self, surveys: Sequence[Survey]) -> set[int]:
        """The classes that need no scribble: those with boxes, and a sole one outside them."""
        rules = [each.dataset.rule for each in surveys if isinstance(each.dataset, BoxDataset)]
        outside = {r.unboxed[0] for r in rules if len(r.unboxed) == 1 and not r.partial}
        return set(self.boxes) | outside

    def summary(self) -> list[str]:
        if not self.boxes:
            return []
        loose = f'; {self.loose} are crowds or difficult, and need not be tight' * bool(self.loose)
        return [f'Boxes: {sum(self.boxes.values())} on {counted(self.images, "image")}{loose}.']


def suitability(facts: BoxFacts | None) -> list[Message]:
    """A note if the objects are of a kind that boxes say little about."""
    if facts is None or not (facts.hollow or facts.cover > _CROWDED):
        return []
    reason = f'they cover {facts.cover:.0%} of the pixels, so little is known to be background'
    if facts.hollow:
        reason = 'their middles look like their surroundings, so the objects are thin or hollow'
    return [Message(f'Boxes do not suit this set well: {reason}. Add strokes, or smaller boxes.')]


def box_faults(config: Any, surveys: Sequence[Survey]) -> list[Message]:
    """Of a config whose pipeline or model would lose the boxes."""
    faults = []
    for leaf, survey in zip(leaf_datasets(config.train_dataloader.dataset), surveys):
        if not isinstance(survey.dataset, BoxDataset):
            continue
        later = leaf.transforms[len(leaf.config.get('pipeline') or ()) :]
        stock = [
            kind_of(s) for s in parts_of(later) if kind_of(s) in ('PackSegInputs', 'RandomMosaic')
        ]
        for kind in stock + blind_steps(later):
            faults.append(Message(f'{kind} loses the boxes. Let `softsl init` write the pipeline.'))
        heads = list(parts_of(config.get('model', {}).get('decode_head')))
        kinds = set(map(kind_of, heads))
        if heads and not kinds & {'SoftSelfLabelingLoss', 'ScribbleLoss', 'DirectPottsLoss'}:
            cure = "Set its loss_decode to dict(type='SoftSelfLabelingLoss')."
            faults.append(Message(f"The decode head's loss does not read boxes. {cure}"))
        if 'PointHead' in kinds and not survey.dataset.has_scribbles:
            fault = (
                'PointHead learns from labelled pixels alone. Add scribbles, or take another head.'
            )
            faults.append(Message(fault))
    return list(dict.fromkeys(faults))
