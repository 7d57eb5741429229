import numpy as np
import pytest
from drawn import photo, save
from mmengine.dataset import Compose

from mmseg_softsl import LoadImage, ResizeToSpacing
from mmseg_softsl.data import ScribbleError

nibabel = pytest.importorskip('nibabel')


def scan(path, rows, columns):
    """A disc of 20 mm radius, in a field of 60×90 mm."""
    y, x = np.indices((round(60 / rows), round(90 / columns))) + 0.5
    disc = np.hypot(y * rows - 30, x * columns - 50) < 20
    values = np.dstack([disc] * 5).astype(np.float32)
    nibabel.save(nibabel.Nifti1Image(values, np.diag([rows, columns, 7, 1])), path)
    return dict(img_path=str(path), slice=1)


@pytest.mark.parametrize('steps', [(0.5, 0.5), (2, 0.75), (0.6, 1.5)])
def test_from_a_path_alone_every_scan_shows_the_same_disc(tmp_path, steps):
    pipeline = Compose([LoadImage(), ResizeToSpacing(1.5), dict(type='PackScribbleInputs')])
    packed = pipeline(scan(tmp_path / 'a.nii.gz', *steps))
    y, x = (np.indices((40, 60)) + 0.5) * 1.5
    wrong = (packed['inputs'][0].numpy() > 0.5) != (np.hypot(y - 30, x - 50) < 20)
    assert wrong.mean() < 0.015
    assert packed['data_samples'].spacing == pytest.approx((7, *steps))
    assert packed['data_samples'].slice == 1


def test_clicks_survive(tmp_path):
    sample = LoadImage()(scan(tmp_path / 'a.nii', 0.5, 0.5))
    labels = np.full((120, 180), 255, np.uint8)
    labels[0, 0], labels[60, 90] = 0, 1
    resized = ResizeToSpacing(3)(dict(sample, gt_seg_map=labels, seg_fields=['gt_seg_map']))
    assert np.argwhere(resized['gt_seg_map'] != 255).tolist() == [[0, 0], [10, 15]]


def test_what_cannot_be_resized_is_refused(tmp_path):
    with pytest.raises(ScribbleError, match='a.png.*use ScribbleResize'):
        ResizeToSpacing(1)(LoadImage()(dict(img_path=str(save(tmp_path / 'a.png', photo())))))
    sample = LoadImage()(scan(tmp_path / 'a.nii', 1, 1))
    with pytest.raises(ScribbleError, match="a.nii.*file's unit"):
        ResizeToSpacing(0.001)(sample)
    with pytest.raises(ValueError, match='before any other resize'):
        Compose([ResizeToSpacing(2), ResizeToSpacing(2)])(sample)
