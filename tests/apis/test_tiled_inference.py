import numpy as np
import pytest
import torch
from cases import lines, tiny_model

from mmseg_softsl import ScribbleLoss
from mmseg_softsl.apis import tiled_inference
from mmseg_softsl.models.pseudo_labels import solver_of


def thresholding_model():
    """A real segmentor around a network that calls whatever is dark a line."""
    model = tiny_model().eval()
    preprocessor = model.data_preprocessor

    def encode_decode(inputs, metas):
        grey = (inputs * preprocessor.std + preprocessor.mean).mean(1, keepdim=True)
        return 4 * torch.cat([grey >= 110, grey < 110], 1).float()

    model.encode_decode = encode_decode
    return model


def labelled(model, image, labels):
    y, seen = np.zeros((2, *labels.shape)), torch.from_numpy(image).movedim(2, 0)
    tiles = list(
        tiled_inference.pseudo_label_tiles(model, solver_of(model), seen, image, labels, 2)
    )
    for tile in tiles:
        y[:, tile.rows, tile.columns] = tile.y
    return y, len(tiles)


@pytest.mark.parametrize('has_solver', [True, False])
def test_thin_lines_stay_whole_and_tiled(monkeypatch, has_solver):
    model = thresholding_model()
    if not has_solver:
        model.decode_head.loss_decode = ScribbleLoss()
    image, labels, truth = lines(512, 60)
    labels[300, 100:140] = 1  # a stroke that the network misses, so that the guard acts
    whole, count = labelled(model, image, labels)
    monkeypatch.setattr(tiled_inference, '_SIDE', 192)
    tiled, tiles = labelled(model, image, labels)
    assert (count, tiles) == (1, 9) and np.abs(tiled - whole).mean() < 1e-5
    found = tiled.argmax(0) == 1
    assert (found & truth).sum() / (found | truth).sum() > 0.95
