"""`softsl demo`, on a smaller task."""

import re
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from PIL import Image
from tiny_hub import use_tiny_backbones
from untrained import softsl

from mmseg_softsl.checks import training_time
from mmseg_softsl.cli import demo
from mmseg_softsl.data import read_scribbles


@pytest.fixture(autouse=True)
def small(tmp_path, monkeypatch):
    monkeypatch.setenv('SOFTSL_CACHE', str(tmp_path / 'cache'))
    monkeypatch.setattr(demo, 'TASK', dict(train=3, val=1, size=64, density=0))
    monkeypatch.setattr(training_time, 'training_seconds', lambda *_: 1)


def test_it_prints_the_scores_of_what_it_predicted(tmp_path, capsys, monkeypatch):
    use_tiny_backbones(monkeypatch)
    monkeypatch.setattr(demo, 'weights_file', str)
    monkeypatch.setitem(sys.modules, 'skimage.data', None)
    assert softsl('demo', '--iters', 2, '--out', tmp_path) == 0
    printed, (run,) = capsys.readouterr().out, tmp_path.glob('run_*')
    assert 'from scratch' not in printed and 'pip install scikit-image' in printed
    truth = read_scribbles(run / 'shapes/masks/val/000.png')
    found = read_scribbles(run / 'shapes/SoftSelfLabelingLoss/masks/000.png')
    metrics = pytest.importorskip('sklearn.metrics')
    expected = 100 * metrics.jaccard_score(truth.ravel(), found.ravel(), average='macro')
    assert re.findall(r'validation mIoU (.*)', printed)[1] == f'{expected:.1f}'
    assert Image.open(run / 'demo.png').width > 5 * 64


def test_without_a_network_it_trains_from_scratch_and_says_so(tmp_path, capsys, monkeypatch):
    def offline(checkpoint):
        raise FileNotFoundError('No network.')

    photo = np.random.default_rng(0).integers(256, size=(192, 420, 3), dtype=np.uint8)
    monkeypatch.setattr(demo, 'weights_file', offline)
    monkeypatch.setitem(sys.modules, 'skimage.data', SimpleNamespace(coffee=lambda: photo))
    assert softsl('demo', '--iters', 2, '--out', tmp_path) == 0
    assert 'from scratch' in capsys.readouterr().out
    assert Image.open(next(tmp_path.glob('run_*/photo.png'))).width > 3 * 420
