"""The config that `softsl init` plans, through every command; and `check` on a config's scale."""

import re

import numpy as np
import pytest
import tifffile
from mmengine.config import Config
from PIL import Image
from roads import roads
from scans import save_nifti
from tiny_hub import use_tiny_backbones
from untrained import softsl

from mmseg_softsl.checks import training_time
from mmseg_softsl.config_gen import training_plan
from mmseg_softsl.data.writing import write_png
from mmseg_softsl.engine import amp

FOLDERS = '--images images --scribbles scribbles --classes background road'
SMALL = 83, 151


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(training_time, '_TIMED', 1)
    monkeypatch.setenv('SOFTSL_CACHE', str(tmp_path / 'cache'))
    use_tiny_backbones(monkeypatch)


def run(command, capsys, status=0):
    capsys.readouterr()
    outcome, printed = softsl(*command.split()), ''.join(capsys.readouterr())
    assert outcome == status, printed
    return printed


def write_flat(root, bands=None, **options):
    for seed in range(3):
        image, mask, strokes = roads(seed=seed, **options)
        write_png(root / f'masks/{seed}.png', mask)
        write_png(root / f'scribbles/{seed}.png', strokes)
        if bands is None:
            write_png(root / f'images/{seed}.png', image)
        else:
            (root / 'images').mkdir(exist_ok=True)
            deep = 16 * image[..., np.arange(bands) % 3].astype(np.uint16)
            layout = dict(photometric='minisblack', planarconfig='contig')
            tifffile.imwrite(root / f'images/{seed}.tif', deep, **layout)


def write_volumes(root, spacings):
    for seed, spacing in enumerate(spacings):
        image, mask, strokes = roads(width=9, seed=seed, size=SMALL)
        planes = dict(images=image[..., 0].astype(np.int16) * 9, masks=mask, scribbles=strokes)
        for folder, plane in planes.items():
            affine = np.diag([spacing, spacing, 5, 1])
            save_nifti(root / f'{folder}/{seed}.nii.gz', np.dstack([plane] * 2), affine)


def train_and_use(capsys, export=True):
    """Returns the log of the training."""
    assert 'No errors' in run('check a.py', capsys)
    log = run('train a.py', capsys)
    model = 'a.py work_dirs/a/iter_2.pth'
    run(f'label {model} --out labelled', capsys)
    run(f'predict {model} images --out predicted', capsys)
    if export:
        run(f'export {model} -o a.onnx', capsys)
    return log


def test_photos_without_masks_on_a_processor_without_bfloat16(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(amp, 'has_bfloat16', lambda: False)
    write_flat(tmp_path, contrast=0, size=SMALL)
    printed = run(f'init {FOLDERS} --steps 2 -o a.py', capsys)
    assert re.search(r'Time: +about \d', printed) and 'frozen' in printed
    log = train_and_use(capsys)
    assert 'Training in float32' in log and 'Features were computed for' in log
    assert Image.open('predicted/masks/0.png').size == SMALL[::-1]
    run('export a.py work_dirs/a/iter_2.pth --plain -o plain', capsys)


def test_grey_images_get_a_stock_cnn(tmp_path, capsys):
    write_flat(tmp_path, size=SMALL)
    for path in tmp_path.glob('images/*.png'):
        Image.open(path).convert('L').save(path)
    assert 'resnet18' in run(f'init {FOLDERS} --steps 2 -o a.py', capsys)
    run('train a.py', capsys)
    run('export a.py work_dirs/a/iter_2.pth --plain -o plain', capsys)


@pytest.mark.parametrize('kind', ['volumes', 'bands'])
def test_a_vit_may_be_chosen_for_any_images(tmp_path, capsys, kind):
    if kind == 'volumes':
        write_volumes(tmp_path, [0.8, 1.1])
    else:
        write_flat(tmp_path, bands=5, size=SMALL)
    flags = '--masks masks --steps 2 --scale 1 --backbone dinov2-small'
    assert re.search(r'Time: +about', run(f'init {FOLDERS} {flags} -o a.py', capsys))
    log = train_and_use(capsys, export=kind == 'bands')
    assert ' mIoU: ' in log and ('Features were computed' in log) == (kind == 'volumes')


def test_thin_roads_in_many_deep_bands_are_enlarged_and_seen_in_windows(
    tmp_path, capsys, monkeypatch
):
    for name, value in dict(_WHOLE=200**2, _WINDOW=192, _OVERLAP=32).items():
        monkeypatch.setattr(training_plan, name, value)
    write_flat(tmp_path, bands=5, size=(141, 151))
    printed = run(f'init {FOLDERS} --masks masks --steps 2 -o a.py', capsys)
    assert re.search(r"Scale: +1.5, .*'road' is only about [23]\.\d pixels wide", printed)
    assert Config.fromfile('a.py').model.test_cfg.mode == 'slide'
    assert ' mIoU: ' in train_and_use(capsys)
    assert ' mIoU: ' in run('test a.py work_dirs/a/iter_2.pth --tta', capsys)


def test_volumes_get_one_spacing_and_the_dice_of_each(tmp_path, capsys):
    write_volumes(tmp_path, [0.8, 1.0, 1.1])
    run(f'init {FOLDERS} --masks masks --steps 2 --scale 0.8 -o a.py', capsys)
    assert dict(type='ResizeToSpacing', spacing=1.25) in Config.fromfile('a.py').test_pipeline
    scores = r' mIoU: [\d.]+ .* Dice: [\d.]+'
    log = train_and_use(capsys, export=False)
    assert 'Means over 3 volumes' in log
    assert re.search(scores, log)[0] in run('test a.py work_dirs/a/iter_2.pth', capsys)


@pytest.mark.parametrize('spacings', [(0.8, 0.8), (0.8, 800)], ids=['alike', 'another unit'])
def test_volumes_whose_spacing_says_nothing_get_a_factor(tmp_path, capsys, monkeypatch, spacings):
    monkeypatch.setattr(training_time, 'training_seconds', lambda *_: 90)
    write_volumes(tmp_path, spacings)
    assert 'about 1.5 minutes' in run(f'init {FOLDERS} -o a.py', capsys)
    assert 'ResizeToSpacing' not in (tmp_path / 'a.py').read_text()


def test_the_config_is_the_same_where_the_model_cannot_run(tmp_path, capsys, monkeypatch):
    write_flat(tmp_path, size=SMALL)
    run(f'init {FOLDERS} -o a.py', capsys)
    monkeypatch.setattr(training_time, 'build_optim_wrapper', None)
    assert re.search(r'does not run here. TypeError', run(f'init {FOLDERS} -o b.py', capsys))
    assert (tmp_path / 'a.py').read_text() == (tmp_path / 'b.py').read_text()


@pytest.mark.parametrize(
    'flags',
    [
        *(f'--scale {value}' for value in ('0', '-1', 'nan', 'inf', '512', '0.01')),
        *('--steps 0', '--steps -5', '--steps 9 lite0_folder_scribble'),
    ],
)
def test_a_bad_override_is_named_and_nothing_written(tmp_path, capsys, flags):
    write_flat(tmp_path, size=SMALL)
    assert f'init: {flags.split()[0]} ' in run(f'init {flags} {FOLDERS} -o a.py', capsys, 1)
    assert not (tmp_path / 'a.py').exists()


def test_a_base_keeps_its_scale_and_is_told_what_that_loses(tmp_path, capsys):
    write_flat(tmp_path, size=(480, 500))
    loss = r"scale of 0.3\d, which loses 'road'"
    assert re.search(loss, run(f'init lite0_folder_scribble {FOLDERS} -o a.py', capsys))
    config = Config.fromfile('a.py')
    assert config.test_pipeline[1].scale == (1024, 160) and config.train_cfg.max_iters == 400
    assert re.search(loss, run('init a.py --scribbles scribbles -o child.py', capsys))
    report = run('check a.py', capsys, 1)
    assert re.search(loss, report) and 'No errors' not in report

    side = round(480 * float(re.search(r'scale of ([\d.]+) or more', report)[1]))
    check = f'check a.py --cfg-options train_dataloader.dataset.pipeline.2.scale=(1024,{side})'
    assert 'The test pipeline shrinks' in run(check, capsys, 1)
    assert 'shrinks' not in run(f'{check} test_pipeline.1.scale=(1024,{side})', capsys)


def test_strokes_that_merge_are_a_note(tmp_path, capsys):
    write_flat(tmp_path, contrast=0, gap=3)
    assert 'merges the strokes' in run(f'init {FOLDERS} --scale 0.4 -o a.py', capsys)
    assert 'merges' not in run(f'init {FOLDERS} -o b.py', capsys) + run('check b.py', capsys)
    softsl('check', 'a.py')  # whether its random crops then lose a stroke is another matter
    assert re.search('note: .* merges the strokes', capsys.readouterr().out)


def test_the_retinas_keep_their_vessels(real_data, capsys):
    root = real_data / 'vessels'
    folders = '--images', root / 'images/train', '--scribbles', root / 'scribbles/train'
    for base, status in ([], 0), (['lite0_folder_scribble'], 1):
        assert softsl('init', *base, *folders, '--classes', 'a', 'b', '-o', f'{status}.py') == 0
        assert ("loses 'b'" in run(f'check {status}.py', capsys, status)) == status
