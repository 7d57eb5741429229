"""`init`, `check` and `train` as functions, and the example that chains them."""

import re
import runpy
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import ROOT, tiny_config
from mmengine.config import Config
from mmengine.runner import Runner
from PIL import Image

from mmseg_softsl.apis.data_check import check
from mmseg_softsl.apis.init_config import init
from mmseg_softsl.apis.training import train
from mmseg_softsl.checks import large_images
from mmseg_softsl.checks.dataset import Survey
from mmseg_softsl.checks.scale import measure
from mmseg_softsl.cli import main
from mmseg_softsl.cli import train as command
from mmseg_softsl.data import textures
from mmseg_softsl.data.inspection.report import Audit
from mmseg_softsl.data.writing import write_png

VALUES = {1: 'background', 2: 'cell'}


@pytest.fixture(scope='module')
def base(generated, tmp_path_factory):
    path = tmp_path_factory.mktemp('base') / 'base.py'
    tiny_config(generated, iters=7, warmup=2).dump(path)
    return path


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_folders(root='.', size=(32, 48), dtype=np.uint8):
    """The left stroke has 16 pixels, and the right one 30, near the lower right corner."""
    image = np.random.default_rng(0).integers(20, 60, size).astype(dtype)
    image[:, -24:] += 100
    strokes = np.zeros(size, np.uint8)
    strokes[-20:-4, -40], strokes[-31:-1, -8] = 1, 2
    for name in 'ab':
        write_png(Path(root, f'images/{name}.png'), image)
        write_png(Path(root, f'scribbles/{name}.png'), strokes)
    return Path(root, 'images'), Path(root, 'scribbles')


def test_they_return_what_they_found_and_print_nothing(base, capsys):
    found = init(*write_folders(), 'c.py', base=base, values=VALUES)
    assert (found.config, found.classes) == (Path('c.py'), ['background', 'cell'])
    assert (found.scribbles.paired, found.images.depth, found.plan) == (2, 'uint8', None)
    report = check('c.py')
    assert report.ok and report.images == 2 and report.labelled_share == 46 / (32 * 48)
    assert report.classes == [(0, 'background', 32, 2, ['1']), (1, 'cell', 60, 2, ['2'])]

    config = Config.fromfile('c.py')
    Path('scribbles/b.png').write_bytes(b'spoiled')
    report = check(config, cfg_options={'model.decode_head.num_classes': 5})
    assert [each.path and Path(each.path).name for each in report.errors] == ['b.png', None]
    assert config.model.decode_head.num_classes == 2 and capsys.readouterr().out == ''


@pytest.mark.parametrize(
    'options, error, text',
    [
        (dict(step=5), TypeError, "no option 'step'"),
        (dict(steps=1), ValueError, 'steps= must be at least 2'),
        (dict(backbone='resnet18', base='x.py'), ValueError, 'backbone= changes the plan'),
        (dict(window=(5, 1)), ValueError, 'window= takes auto'),
        (dict(val_images='images'), ValueError, 'val_images= needs masks='),
        (dict(out='c.txt'), ValueError, 'out= must be a new .py file'),
    ],
)
def test_an_error_of_init_names_the_keyword(options, error, text):
    with pytest.raises(error, match=text):
        init('images', 'scribbles', **options)


def test_a_child_says_why_its_data_was_not_checked(base):
    _, scribbles = write_folders()
    Path('far.py').write_text(base.read_text().replace("data_root='", "data_root='/nowhere"))
    (warning,) = init(None, scribbles, 'c.py', base='far.py').warnings
    assert 'was not checked' in warning and '/nowhere' in warning


@pytest.mark.parametrize('folder', ['12" wafers', r'scans\new'])
def test_an_awkward_folder_needs_no_patch_of_mmengine(base, folder):
    config = init(*write_folders(folder), Path(folder, 'c.py'), base=base, values=VALUES).config
    assert check(config).ok
    # Another script reads the config before `custom_imports` brings our patches.
    unpatched = Config.fromfile(config, use_predefined_variables=False)
    assert unpatched.data_root == str(Path(folder).resolve())


@pytest.mark.parametrize(
    'classes, ink, noted',
    [
        (['background', 'nucleus'], [14, 86], True),
        (['nucleus', 'background'], [86, 14], True),
        (['class_0', 'class_1'], [14, 86], True),
        (['background', 'crack'], [86, 14], False),
        (['background', 'membrane'], [47, 53], False),
        (['land', 'road', 'water'], [80, 10, 10], False),
    ],
)
def test_lopsided_ink_is_noted(classes, ink, noted):
    audit = Audit(classes)
    audit.add('a', np.repeat([*range(len(ink)), 255], [*ink, 900]).astype(np.uint8)[None])
    audit.conclude()
    assert len(audit.notes) == noted and not audit.faults
    if noted:
        assert f'{classes[np.argmax(ink)]!r} has 86%' in audit.notes[0]
        assert f'draw more of {classes[np.argmin(ink)]!r}' in audit.notes[0]


def test_a_very_large_image_is_counted_whole_and_loaded_in_part(base, monkeypatch):
    found = init(*write_folders('.', (700, 900), np.uint16), 'c.py', base=base, values=VALUES)
    survey = Survey(Config.fromfile(found.config).train_dataloader.dataset)
    whole, counts = survey.read(survey.samples[0]), check('c.py').classes
    monkeypatch.setattr(large_images, 'MOST_PIXELS', 10_000)
    monkeypatch.setattr(large_images, 'PART_SIDE', 64)
    tracemalloc.start()
    part = survey.read_lightly(survey.samples[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole['img'].nbytes
    for key in 'img', 'gt_seg_map':
        assert np.array_equal(part[key], whole[key][-64:, 832:896])  # the tile with both strokes
    report = check('c.py')
    assert report.ok and report.classes == counts and 'tried on a part' in report.notes[0]
    assert measure(survey).facts.size == (700, 900)


def test_the_command_prints_the_areas_that_train_returns(base, monkeypatch, capsys):
    monkeypatch.setattr(Runner, '_log_env', lambda *_: None)  # which takes a second
    monkeypatch.setattr('sys.argv', ['softsl'])
    results = []
    monkeypatch.setattr(
        command, 'train', lambda *a, **k: results.append(train(*a, **k)) or results[0]
    )
    assert main(['train', str(base)]) == 0
    areas, table = results[0].areas, capsys.readouterr().out.split('predicted share')[-1]
    assert list(areas) == list(textures.CLASSES)
    assert np.sum(list(areas.values()), 0) == pytest.approx([1, 1])
    for name, area in areas.items():
        assert re.search(rf'{name} \| +{area.after_warmup:.2%} \| +{area.at_end:.2%}', table)
    assert 'training_record' in torch.load(results[0].checkpoint)['meta']


def test_the_example_goes_from_two_folders_to_a_picture(base, generated, monkeypatch, capsys):
    monkeypatch.setattr(Runner, '_log_env', lambda *_: None)  # which takes a second
    for kind in 'images', 'scribbles':
        Path(kind).mkdir()
        for path in sorted((generated / kind / 'train').iterdir())[:4]:
            shutil.copy(path, kind)
    example = runpy.run_path(str(ROOT / 'examples/two_folders.py'))
    example['main'](['images', 'scribbles', '--base', str(base), '--classes', *textures.CLASSES])
    picture = np.array(Image.open(capsys.readouterr().out.split('Picture: ')[1].strip()))
    image = np.array(Image.open(min(Path('images').iterdir())))
    assert picture.shape == image.shape and (picture != image).any()
