import numpy as np
import pytest

from mmseg_softsl.data.uncertainty import pixel_uncertainty


def test_uncertainty_marks_outlines_disagreement_and_regions_without_a_scribble():
    mask = np.array([[0] * 5 + [1] * 5 + [0] * 5])
    y = np.eye(2)[mask].transpose(2, 0, 1)
    sigma, labels = y.copy(), np.full(mask.shape, 255, np.uint8)
    sigma[:, 0, 2] = 0.6, 0.4
    labels[0, 0], labels[0, 7] = 0, 1
    expected = [0, 0, 0.4, 0, 1, 1, 0, 0, 0, 1, 1, 0.25, 0.25, 0.25, 0.25]
    assert pixel_uncertainty(sigma, y, labels)[0].tolist() == pytest.approx(expected)
