"""`predict`, `label` and `export` on bad files and folders, and `predict` on large images."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from mmengine.model import BaseModule
from mmseg.apis import inference_model
from mmseg.models.backbones import VisionTransformer
from PIL import Image
from untrained import CLASSES, PHOTO, blotches, config_of, deep, saved, softsl

from mmseg_softsl import Predictor, export, label, predict
from mmseg_softsl.apis import large_images, tiled_logits
from mmseg_softsl.config_gen.classes_and_bands import set_classes
from mmseg_softsl.config_gen.planned_model import planned_model
from mmseg_softsl.data import ScribbleError

OWN_FOLDERS = dict(data_root='.', data_prefix=dict(img_path='images', seg_map_path='scribbles'))


@pytest.fixture(scope='module')
def files(tmp_path_factory):
    fit = dict(type='Resize', scale=(64, 32), keep_ratio=True)
    config = config_of([*deep((0, 255), pages='slices'), fit], **OWN_FOLDERS)
    config.model.decode_head.loss_decode.solver = dict(backend='torch')
    return saved(tmp_path_factory.mktemp('model'), config)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in 'images', 'scribbles':
        Path(folder).mkdir()
    scribbled('a')


def scribbled(name, shape=(24, 32), seed=0):
    Image.fromarray(blotches(*shape, 1, seed=seed)[..., 0]).save(f'images/{name}.png')
    labels = np.full(shape, 255, np.uint8)
    labels[0, :3] = 0, 1, 2
    Image.fromarray(labels).save(f'scribbles/{name}.png')


def listed(folder='out'):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob('*.*')}


def run(command, config, checkpoint, out='out.onnx'):
    inputs = ['images'] if command == 'predict' else []
    return softsl(command, config, checkpoint, *inputs, '--out', out)


@pytest.mark.parametrize('command', ['predict', 'label', 'export'])
@pytest.mark.parametrize('fault', ['NaN', 'infinite', 'cut short'])
def test_a_spoiled_checkpoint_is_refused_in_a_line(files, capsys, command, fault):
    content = torch.load(files[1])
    content['state_dict']['decode_head.conv_seg.bias'][0] = np.nan if fault == 'NaN' else np.inf
    torch.save(content, 'bad.pth')
    if fault == 'cut short':
        Path('bad.pth').write_bytes(Path(files[1]).read_bytes()[:-500])
    assert run(command, files[0], 'bad.pth') == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'bad.pth' in line and fault in line and not Path('out.onnx').exists()


def test_an_output_that_overflows_writes_no_mask(files):
    content = torch.load(files[1])
    content['state_dict']['decode_head.conv_seg.weight'].fill_(3e38)
    torch.save(content, 'huge.pth')
    reports = predict(files[0], 'huge.pth', 'images', out='out'), label(files[0], 'huge.pth', 'out')
    assert all('not finite' in report.faults[0] for report in reports) and not listed()


@pytest.mark.parametrize('command', ['predict', 'label', 'export'])
def test_a_folder_that_cannot_be_written_to_is_refused_in_a_line(files, capsys, command):
    Path('locked').touch()  # permissions would not hold back the root user
    assert run(command, *files, 'locked/out.onnx') == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert 'nothing can be written' in line and '--out' in line


def test_one_bad_file_never_stops_the_rest(files, monkeypatch):
    for name, shape in dict(line=(1, 1920), odd=(24, 32), z=(24, 32)).items():
        scribbled(name, shape)
    seen = Predictor.seen

    def failing(self, loaded):
        return {}['key'] if loaded['img_path'].endswith('odd.png') else seen(self, loaded)

    monkeypatch.setattr(Predictor.__base__, 'seen', failing)
    predicted, labelled = predict(*files, 'images', out='out'), label(*files, 'labels')
    assert [path.stem for path in predicted.written + labelled.masks] == ['a', 'z'] * 2
    for line, odd in predicted.faults, labelled.faults:
        assert 'line.png' in line and '1920×1' in line and 'odd.png' in odd and 'KeyError' in odd
    assert predict(*files, 'images/line.png', scale=1).mask.shape == (1, 1920)


def test_a_name_that_is_not_utf_8_gets_its_mask_and_its_row(files):
    name = os.fsdecode(b'caf\xe9')
    scribbled(name)
    assert run('label', *files, 'out') == 0 and run('predict', *files, 'new') == 0
    assert f'masks/{name}.png' in listed('out') & listed('new')
    rows = csv.DictReader(Path('out/uncertainty.csv').read_text('utf-8').splitlines())
    assert {row['image'] for row in rows} == {'a.png', r'caf\xe9.png'}


def test_overwriting_leaves_nothing_of_a_changed_image(files, capsys):
    def stack(slices):
        np.save('images/b.npy', blotches(slices, 24, 32, 1)[..., 0])

    stack(6)
    scribbled('same')
    predict(*files, 'images', out='out', overlays=True, probabilities=True)
    Image.new('L', (4, 4)).save('out/overlays/b/0009.png')  # the user's own
    stack(5)
    scribbled('a', seed=1)
    report = predict(*files, 'images', out='out', overlays=True, overwrite=True)
    assert capsys.readouterr().out == '' and report.already_done == [Path('out/masks/same.png')]
    assert listed('out/probabilities') == {'same.npy', '.same.npy.json'}
    assert listed('out/overlays/b') == {f'000{n}.png' for n in (0, 1, 2, 3, 4, 9)}
    scribbled('a', seed=2)
    predict(*files, 'images', out='out', overwrite=True)
    assert 'overlays/a.png' not in listed() and 'overlays/same.png' in listed()


@pytest.mark.parametrize('factor', [None, 0.6, 1.5])
@pytest.mark.parametrize('bands, window', [(1, 'auto'), (3, [(0, 900), (0, 4000), (500, 2000)])])
def test_an_image_prepared_tile_by_tile_gets_the_same_result(
    tmp_path, monkeypatch, factor, bands, window
):
    resize = [dict(type='ScribbleResize', scale_factor=factor)] if factor else []
    predictor = Predictor(*saved(tmp_path, config_of([*deep(window, nodata=7), *resize])))
    image = blotches(60, 450, bands, high=4000, dtype=np.uint16).squeeze()
    image[:9, 100:300] = 7
    tifffile.imwrite('a.tif', image)
    monkeypatch.setattr(tiled_logits, '_SEEN', 90 * 90)
    whole = predictor('a.tif', probabilities=True)
    monkeypatch.setattr(large_images, '_MOST_VALUES', 100)
    monkeypatch.setattr(predictor, 'seen', None)  # which would prepare the whole image
    for source in 'a.tif', image:
        mask, probabilities = predictor(source, probabilities=True)
        assert np.allclose(probabilities, whole.probabilities, atol=1e-3)
        assert np.array_equal(mask == 255, whole.mask == 255) and (mask == 255).sum() == 1800


def test_the_planned_vit_runs_in_tiles_and_needs_no_pretrained_weights(tmp_path, monkeypatch):
    model = planned_model('dinov2-small', frozen=True, padding=14)
    model['backbone'].update(embed_dims=12, num_layers=2, out_indices=(0, 1))
    model['decode_head'].update(in_channels=[12, 12], in_index=[0, 1], channels=24)
    model['decode_head']['loss_decode']['solver'] = dict(backend='torch')
    model['test_cfg'] = dict(mode='slide', crop_size=(128, 128), stride=(128, 128))
    config = config_of(PHOTO, **OWN_FOLDERS)
    config.model = model
    set_classes(config.model, CLASSES)
    config.model.data_preprocessor.test_cfg = None
    files = saved(tmp_path, config)
    assert 'hf://' in Path(files[0]).read_text()
    for kind in BaseModule, VisionTransformer:
        monkeypatch.setattr(kind, 'init_weights', None)
    assert label(*files, 'labels').masks and export(*files, 'a.onnx').differences
    assert export(*files, 'plain', plain=True).files

    # Each tile is then two by two windows, so the tiles see the windows that mmseg does.
    monkeypatch.setattr(tiled_logits, '_SEEN', 2 * 256**2)
    predictor, photo = Predictor(*files), blotches(256, 640, 3)
    predictor.model.cfg = config
    expected = inference_model(predictor.model, photo[..., ::-1].copy()).seg_logits.data.softmax(0)
    assert np.allclose(predictor(photo, probabilities=True).probabilities, expected, atol=1e-4)


def test_a_photo_that_its_scale_makes_large_is_resized_tile_by_tile(tmp_path, monkeypatch):
    predictor = Predictor(*saved(tmp_path, config_of(PHOTO)), scale=3)
    whole = predictor('images/a.png', probabilities=True).probabilities
    monkeypatch.setattr(large_images, '_MOST_VALUES', 3 * 24 * 32)
    monkeypatch.setattr(predictor, 'seen', None)
    found = predictor('images/a.png', probabilities=True).probabilities
    assert np.abs(found - whole).mean() < 0.01  # OpenCV rounds the whole image to bytes


def test_a_large_images_overlay_is_the_same(files, monkeypatch):
    predict(*files, 'images', out='out', overlays=True)
    monkeypatch.setattr(large_images, '_MOST_VALUES', 100)
    predict(*files, 'images', out='large', overlays=True)
    assert np.array_equal(*(Image.open(f'{out}/overlays/a.png') for out in ('out', 'large')))


@pytest.mark.parametrize('steps', [PHOTO, deep((0, 255))])
def test_outside_an_alpha_band_there_is_no_class(tmp_path, steps):
    files, image = saved(tmp_path, config_of(steps)), blotches(24, 32, 4)
    image[..., 3] = 255
    image[:7, :5, 3] = 0
    Image.fromarray(image).save('a.png')
    mask, probabilities = predict(*files, 'a.png', probabilities=True)
    assert np.array_equal(mask == 255, image[..., 3] == 0) and not probabilities[:, :7, :5].any()


def test_each_series_gets_a_mask_and_polygons(files):
    rasterio = pytest.importorskip('rasterio.features')
    images = blotches(32, 48, 1)[..., 0], blotches(24, 40, 1, seed=1)[..., 0]
    with tifffile.TiffWriter('a.ome.tif', ome=True) as file:
        for image in images:
            file.write(image)
    report = predict(*files, 'a.ome.tif', out='out', polygons=True)
    assert len(report.written) == len(list(Path('out/polygons').glob('*.geojson'))) == 2
    for path, outlines, image in zip(
        report.written, sorted(Path('out/polygons').glob('*.geojson')), images
    ):
        expected = predict(*files, image).mask
        assert np.array_equal(Image.open(path), expected)
        shapes = [
            (each['geometry'], CLASSES.index(each['properties']['classification']['name']))
            for each in json.loads(outlines.read_bytes())['features']
        ]
        assert np.array_equal(rasterio.rasterize(shapes, image.shape, fill=255), expected)
    with pytest.raises(ScribbleError, match='series'):
        predict(*files, 'a.ome.tif')
