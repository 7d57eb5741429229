"""`softsl points` and `softsl score`, on untrained models whose masks vary."""

import base64
import io
import json
import re

import numpy as np
import pytest
import tifffile
import torch
from answers import answer, rows_in, write_rows
from PIL import Image
from sklearn.metrics import jaccard_score
from tiny_hub import use_tiny_backbones
from untrained import CLASSES, blotches, config_of, deep, saved, softsl

from mmseg_softsl import draw_points, predict, score, train
from mmseg_softsl.checks import training_time
from mmseg_softsl.data import textures

FOLDERS = dict(img_path='images', seg_map_path='scribbles')


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in FOLDERS.values():
        (tmp_path / name).mkdir()
    for seed, size in enumerate([(40, 56), (24, 20)]):
        Image.fromarray(blotches(*size, 3, seed=seed)).save(f'images/{seed}.png')
        Image.fromarray(np.zeros(size, np.uint8)).save(f'scribbles/{seed}.png')
    return saved(tmp_path, config_of(data_root=str(tmp_path), data_prefix=FOLDERS))


def masks_of(config, checkpoint):
    return {f'{n}.png': predict(config, checkpoint, f'images/{n}.png').mask for n in range(2)}


def test_scores_hold_those_of_the_masks_and_rank_two_configs(model, tmp_path, capsys):
    config, checkpoint = model
    content = torch.load(checkpoint)
    content['state_dict']['decode_head.conv_seg.bias'][2] += 0.02
    torch.save(content, 'large.pth')
    (tmp_path / 'other.py').write_text(f'_base_ = {config!r}')
    truth, large = masks_of(config, checkpoint), masks_of(config, 'large.pth')
    assert softsl('points', config, 'large.pth', '--count', 400) == 0
    answer(tmp_path / 'points', lambda image, at: CLASSES[truth[image][at]])
    capsys.readouterr()

    assert softsl('score', config, 'large.pth', 'other.py', checkpoint, '--json', 's.json') == 0
    printed = capsys.readouterr().out
    worse, perfect = json.loads((tmp_path / 's.json').read_text())['models']
    flat = [np.concatenate([mask.ravel() for mask in each.values()]) for each in (truth, large)]
    value, low, high = worse['miou']
    assert low < 100 * jaccard_score(*flat, average='macro') < high < low + 15
    assert perfect['miou'][0] == 100 and f'{value:.1f} (' in printed
    size = float(re.search('Straße is drawn (.*) times too large', printed)[1])
    assert size == pytest.approx((flat[1] == 2).sum() / (flat[0] == 2).sum(), rel=0.2)
    assert f'{checkpoint} is better than large.pth' in printed
    assert '400 of the points lie on training images' in printed and 'have trained' not in printed

    assert softsl('score', config, checkpoint, checkpoint, '--json', 's.json') == 0
    assert 'cannot tell' in capsys.readouterr().out
    assert softsl('score', config, checkpoint, '--json', 'points/points.csv') == 1
    assert 'Name another file with --json' in capsys.readouterr().err


def test_more_points_keep_every_answer_and_note(model, tmp_path, capsys):
    config, checkpoint = model
    first = rows_in(draw_points(config, count=12).table)
    assert first == rows_in(draw_points(config, out='again', count=12).table)
    assert first != rows_in(draw_points(config, out='other', count=12, seed=1).table)
    assert softsl('score', config, checkpoint) == 1
    assert 'no point has a class yet' in capsys.readouterr().err
    first = [dict(row, note='mine') for row in answer(tmp_path / 'points', lambda *_: 'sky')]
    first[0]['class'], first[1]['class'] = '?', ''
    write_rows('points/points.csv', first)

    assert softsl('points', config) == 1 and 'pass --add' in capsys.readouterr().err
    assert draw_points(config, checkpoint, count=12, add=True).unanswered == 13
    rows = rows_in('points/points.csv')
    assert rows[:12] == first and len({(r['image'], r['x'], r['y']) for r in rows}) == 24
    assert draw_points(config, count=0, add=True).unanswered == 13
    remarks = ' '.join(score(config, checkpoint, 'points').remarks)
    assert re.search(r'judge background \(0 points\), Straße.*13 of the 24.*leaves out 1', remarks)

    rows[2]['x'] = 56
    write_rows('points/points.csv', rows)
    assert softsl('score', config, checkpoint) == 1
    assert 'x=56' in capsys.readouterr().err


@pytest.mark.parametrize(
    'flags, fault',
    [
        (['--count', 0], '--count 0 must be'),
        (['--count', 10**9], 'over 2000 points'),
        (['--seed', -1], '--seed -1 must be'),
        (['--images', 'absent'], 'absent: it does not exist'),
        (['--out', '.'], 'index.html: it is no page of points'),
    ],
)
def test_a_bad_request_writes_nothing(model, tmp_path, capsys, flags, fault):
    (tmp_path / 'index.html').write_text('mine')
    assert softsl('points', model[0], *flags) == 1 and fault in capsys.readouterr().err
    assert not list(tmp_path.rglob('*.csv')) and (tmp_path / 'index.html').read_text() == 'mine'


def test_a_deep_volume_s_points_avoid_no_data_and_show_their_own_slice(tmp_path):
    files = saved(tmp_path, config_of(deep(nodata=0, pages='slices')))
    (tmp_path / 'new').mkdir()
    volume = blotches(3, 24, 32, 1, low=1000, high=9000, dtype=np.uint16)[..., 0]
    volume[:, :, :16] = 0
    tifffile.imwrite(tmp_path / 'new/a.tif', volume, photometric='minisblack')
    (tmp_path / 'new/broken.png').write_text('no image')
    for out, checkpoint in ('even', None), ('by_class', files[1]):
        drawn = draw_points(files[0], checkpoint, tmp_path / out, count=30, images=tmp_path / 'new')
        rows = rows_in(drawn.table)
        assert [fault.path.name for fault in drawn.faults] == ['broken.png']
        assert {row['slice'] for row in rows} == set('012') and min(int(r['x']) for r in rows) >= 16
    page = json.loads(re.search('json">(.*)</script>', drawn.page.read_text('utf-8'))[1])
    for point in page['points']:
        url = page['pictures'][point['views'][1]]['url']
        shown = np.array(Image.open(io.BytesIO(base64.b64decode(url.partition(',')[2]))))
        stored = volume[int(rows[point['row']]['slice'])]
        assert np.corrcoef(shown[:, 16:, 0].ravel(), stored[:, 16:].ravel())[0, 1] > 0.98
    mask = predict(*files, tmp_path / 'new/a.tif').mask
    answer(tmp_path / out, lambda _, at: mask[at])
    result = score(*files, tmp_path / out).models[0]
    assert result.miou.value == 100 and not result.remarks


def test_init_adds_the_points_which_then_size_and_score_the_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training_time, 'training_seconds', lambda *_: 1)
    monkeypatch.setenv('SOFTSL_CACHE', str(tmp_path / 'cache'))
    use_tiny_backbones(monkeypatch)
    textures.write_data_set(tmp_path, train=2, val=1, size=64, density=0.03)
    init = 'init --images images/train --scribbles scribbles/train --steps 4 --scale 1'.split()
    init += ['--classes', 'a', 'b', 'c', 'd']
    assert softsl(*init, '-o', 'a.py') == softsl('points', 'a.py', '--count', 40) == 0
    init += ['--points', 'points', '-o', 'sized/b.py']
    assert softsl(*init) == 1 and 'no point has a class yet' in capsys.readouterr().err
    answer(tmp_path / 'points', lambda _, at: at[0] // 32)
    assert softsl(*init) == 0
    result = train('sized/b.py')
    assert result.scores['mIoU_low'] <= result.scores['mIoU'] < result.scores['mIoU_high']
    assert 'have trained' in ' '.join(
        score('sized/b.py', result.checkpoint, 'points').models[0].remarks
    )
