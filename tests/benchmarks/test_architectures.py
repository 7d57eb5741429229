"""What `benchmarks.architectures` runs and reports. test_shipped_configs.py trains its configs."""

import pytest
from cases import ROOT
from mmengine.config import Config

from benchmarks import architectures, results
from benchmarks.architectures import Run


@pytest.mark.parametrize(
    'architecture, parent',
    [('vit_linear', 'vit-b16_linear'), ('deeplabv3plus', 'deeplabv3plus_r101')],
)
def test_the_paper_s_rows_use_the_shipped_loss_and_no_masks(architecture, parent, tmp_path):
    shipped = Config.fromfile(ROOT / f'configs/softsl/{parent}_voc_scribble.py')
    config = architectures.configure(Run(architecture, 'clicks', 'paper', 0), tmp_path, {})
    assert config.model.decode_head.loss_decode == shipped.model.decode_head.loss_decode
    assert config.train_dataloader.dataset.data_prefix.seg_map_path == 'clicks/train'


def test_the_log_s_table_gives_the_lost_classes():
    log = """|    Class    |  IoU  |  Acc  |
|  background | 77.82 | 83.12 |
|   bicycle   |  0.4  | 50.54 |
|     sofa    |  nan  |  nan  |
Iter(val) [331/331]    aAcc: 80.7900  mIoU: 39.1100  mAcc: 69.6200"""
    assert architectures.read_log(log) == dict(miou=39.11, lost=1, least_iou=0.4)


def test_the_page_shows_the_committed_rows():
    rows = results.read_csv(ROOT / 'benchmarks/results/architectures.csv')
    assert rows and architectures.table(rows) in (ROOT / 'docs/paper.md').read_text('utf-8')
