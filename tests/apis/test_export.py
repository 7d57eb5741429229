"""`softsl export`: in onnxruntime against mmseg's inference, and in mmseg without this package."""

import json
import os

import nibabel
import numpy as np
import onnxruntime
import pytest
import tifffile
from cases import ROOT, python
from mmengine.config import Config
from mmengine.dataset import Compose, pseudo_collate
from mmseg.apis import init_model
from untrained import CLASSES, PHOTO, blotches, config_of, deep, saved, softsl

from mmseg_softsl import predict
from mmseg_softsl.config_gen.from_stock import model_changes
from mmseg_softsl.locations import mmseg_files
from mmseg_softsl.utils.configs import set_by_path

RESIZE = dict(type='Resize', scale=(200, 72), keep_ratio=True)
SHRUNK = dict(
    deeplabv3plus=(
        '_base_/models/deeplabv3plus_r50-d8.py',
        dict(
            backbone=dict(depth=18, stem_channels=8, base_channels=4),
            decode_head=dict(in_channels=32, channels=8, c1_in_channels=4, c1_channels=4),
            auxiliary_head=dict(in_channels=16, channels=4),
        ),
    ),
    pspnet=(
        '_base_/models/pspnet_r50-d8.py',
        dict(
            backbone=dict(depth=18, stem_channels=8, base_channels=4),
            decode_head=dict(in_channels=32, channels=8),
            auxiliary_head=dict(in_channels=16, channels=4),
        ),
    ),
    segformer=(
        '_base_/models/segformer_mit-b0.py',
        dict(
            backbone=dict(embed_dims=4, num_layers=[1] * 4),
            decode_head=dict(in_channels=[4, 8, 20, 32], channels=8),
        ),
    ),
    vit=(
        ROOT / 'configs/softsl/vit-b16_linear_voc_scribble.py',
        dict(
            backbone=dict(img_size=(64, 64), embed_dims=16, num_layers=2, num_heads=2),
            decode_head=dict(in_channels=16, channels=16),
            test_cfg=dict(crop_size=(64, 64), stride=(43, 43)),
        ),
    ),
)
CPU_MODELS = sorted(path.name for path in ROOT.glob('configs/softsl/lite0*_folder_scribble.py'))


def model_of(name):
    path, changes = SHRUNK.get(name, (ROOT / 'configs/softsl' / name, {}))
    config = Config.fromfile(mmseg_files() / 'configs' / path)
    config.merge_from_dict(dict(model=dict(changes, data_preprocessor=dict(size=(64, 64)))))
    for place, value in model_changes(config.model).items():
        set_by_path(config.model, place, value)
    return config.model


def exported(folder, config, *flags):
    files = saved(folder, config)
    assert softsl('export', *files, '-o', folder / 'model.onnx', *flags) == 0
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return files, onnxruntime.InferenceSession(str(folder / 'model.onnx'), options)


def assert_as_mmseg(files, session, images, **sample):
    """For N×H×W×C. Without a `sample`, mmseg reads each from a file of floats."""
    (found,) = session.run(['logits'], dict(image=np.float32(images).transpose(0, 3, 1, 2)))
    model = init_model(*files, 'cpu')
    steps = model.cfg.test_pipeline
    if steps[0] == PHOTO[0]:
        steps = [dict(type='LoadImage'), *steps[1:]]
    for index, (image, logits) in enumerate(zip(images, found)):
        path = files[0] + f'{index}.npy'
        np.save(path, np.float32(image))
        packed = Compose(steps)(dict(sample, slice=index) if sample else dict(img_path=path))
        expected = model.test_step(pseudo_collate([packed]))[0].seg_logits.data.detach().numpy()
        assert logits.shape == (3, *image.shape[:2])
        assert np.abs(logits - expected).max() < 1e-3 * np.ptp(expected)


@pytest.mark.parametrize('name', [*CPU_MODELS, *SHRUNK])
def test_each_family_takes_sizes_that_the_export_never_saw(tmp_path, name):
    steps = PHOTO if name in ('vit', 'segformer') else [*PHOTO, RESIZE]
    files, session = exported(tmp_path, config_of(steps, model=model_of(name)))
    assert json.loads(session.get_modelmeta().custom_metadata_map['classes']) == CLASSES
    for shape in (3, 47, 101, 3), (1, 160, 40, 1):
        assert_as_mmseg(files, session, blotches(*shape))


@pytest.mark.parametrize(
    'bands, steps',
    [
        (3, deep([(0, 900), (0, 4000), (500, 2000)], bands=[3, 0, 1], nodata=7)),
        (4, [*deep((100, 3000)), dict(type='ResizeShortestEdge', scale=30, max_size=44)]),
        (4, [*deep(), dict(type='Resize', scale=(50, 30)), dict(type='ResizeToMultiple')]),
        (4, [*deep((0, 4000)), dict(type='ScribbleResize', scale_factor=0.7, keep_ratio=True)]),
    ],
)
def test_bands_windows_no_data_and_resizing_are_inside(tmp_path, bands, steps):
    files, session = exported(tmp_path, config_of(steps, bands))
    image = blotches(1, 37, 58, 4, high=4000, dtype=np.float32)
    image[0, :4], image[0, 9, 9:20], image[0, 20, 20] = 7, np.nan, 60_000
    assert_as_mmseg(files, session, image)


def test_an_automatic_window_is_that_of_the_batch_and_says_so(tmp_path, capsys):
    files, session = exported(tmp_path, config_of(deep(pages='slices')))
    assert 'all the slices of one volume' in capsys.readouterr().out
    scan = blotches(5, 30, 44, 1, dtype=np.float32) ** 3 * np.arange(1, 6)[:, None, None, None]
    np.save(tmp_path / 'scan.npy', scan[..., 0])
    assert_as_mmseg(files, session, scan, img_path=str(tmp_path / 'scan.npy'))


def test_the_cpu_unet_resizes_to_its_spacing(tmp_path, capsys):
    steps = [*deep((0, 255)), dict(type='ResizeToSpacing', spacing=1.0)]
    config = config_of(steps, model=model_of('../_base_/models/lite0_unet.py'))
    files, session = exported(tmp_path, config, '--spacing', 1.5, 0.75)
    assert 'rows to lie 1.5 apart' in capsys.readouterr().out
    scan, path = blotches(2, 31, 90, 1, dtype=np.float32), str(tmp_path / 'a.nii')
    nibabel.save(
        nibabel.Nifti1Image(scan[..., 0].transpose(1, 2, 0), np.diag([1.5, 0.75, 8, 1])), path
    )
    assert_as_mmseg(files, session, scan, img_path=path)
    from_file, from_array = predict(*files, [path, scan], spacing=(1.5, 0.75))
    assert np.array_equal(from_file.mask, from_array.mask)


def test_the_check_catches_a_kept_size_and_its_cure_works(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr('mmseg_softsl.apis.onnx_graph.make_traceable', lambda model: None)
    config = config_of(model=model_of('vit'))
    assert softsl('export', *saved(tmp_path, config), '-o', tmp_path / 'model.onnx') == 1
    assert '--size 64 64' in capsys.readouterr().err and not (tmp_path / 'model.onnx').exists()
    files, session = exported(tmp_path, config, '--size', 64, 64)
    assert session.get_inputs()[0].shape[2:] == [64, 64]
    assert_as_mmseg(files, session, blotches(2, 64, 64, 3))


def test_a_failed_trace_prints_no_graph(tmp_path, capfd, monkeypatch):
    monkeypatch.setattr('mmseg_softsl.apis.onnx_graph.make_traceable', lambda model: None)
    files = saved(tmp_path, config_of(model=model_of('pspnet')))
    assert softsl('export', *files, '-o', tmp_path / 'model.onnx') == 1
    output = capfd.readouterr()
    assert 'adaptive' in output.err and 'aten::' not in output.out


def test_the_check_catches_other_values(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr('mmseg_softsl.apis.onnx_graph.Graph._loaded', lambda self, image: image)
    assert softsl('export', *saved(tmp_path, config_of()), '-o', tmp_path / 'model.onnx') == 1
    assert "off `predict`'s" in capsys.readouterr().err


@pytest.mark.parametrize(
    'flags, steps, model, named',
    [
        ('-o a.onnx', [*PHOTO, dict(type='CLAHE')], None, 'CLAHE'),
        ('-o a.onnx', [*PHOTO, dict(RESIZE, interpolation='area')], None, 'Resize'),
        ('-o a --plain', deep(), None, 'LoadImage in the pipeline, ScaleIntensity'),
        ('-o a --plain', PHOTO, CPU_MODELS[0], 'EfficientNetLite0 in the model'),
        ('-o a.onnx --plain', PHOTO, None, 'folder'),
        ('-o there.onnx', PHOTO, None, '--overwrite'),
    ],
)
def test_what_cannot_be_exported_is_named(
    tmp_path, monkeypatch, capsys, flags, steps, model, named
):
    monkeypatch.chdir(tmp_path)
    files = saved(tmp_path, config_of(steps, model=model and model_of(model)))
    (tmp_path / 'there.onnx').write_text('mine')
    assert softsl('export', *files, *flags.split()) == 1 and named in capsys.readouterr().err
    assert not list(tmp_path.glob('a*')) and (tmp_path / 'there.onnx').read_text() == 'mine'


STOCK = """
import importlib.machinery, sys
from unittest import mock

sys.modules['mmseg_softsl'] = None  # so importing it fails
sys.modules['mmcv._ext'] = mock.Mock(__spec__=importlib.machinery.ModuleSpec('mmcv._ext', None))
import numpy as np, torch
from mmseg.apis import MMSegInferencer, inference_model, init_model

for name in sys.argv[1:]:
    files = f'{name}/plain/config.py', f'{name}/plain/weights.pth'
    model = init_model(*files, 'cpu')
    model.load_state_dict(torch.load(files[1], weights_only=True)['state_dict'])
    mask = inference_model(model, f'{name}/a.tif').pred_sem_seg.data[0].numpy()
    inferencer = MMSegInferencer(*files, device='cpu')
    assert np.array_equal(inferencer(f'{name}/a.tif')['predictions'], mask)
    np.savez(f'{name}/result', mask=mask, classes=model.dataset_meta['classes'])
"""


def test_stock_mmseg_loads_the_plain_export(tmp_path):
    unchanged = dict(type='LoadImageFromFile', color_type='unchanged')
    configs = dict(
        deeplab=config_of(
            [*PHOTO, dict(RESIZE, type='ScribbleResize')], 3, model_of('deeplabv3plus')
        ),
        segformer=config_of([unchanged], 4, model_of('segformer')),
        vit=config_of(model=model_of('vit')),
    )
    expected = {}
    for name, config in configs.items():
        (tmp_path / name).mkdir()
        files, image = saved(tmp_path / name, config), tmp_path / name / 'a.tif'
        tifffile.imwrite(
            image, blotches(70, 90, 4 if name == 'segformer' else 3), photometric='rgb'
        )
        assert softsl('export', *files, '--plain', '-o', tmp_path / name / 'plain') == 0
        expected[name] = predict(*files, image).mask
    python('-c', STOCK, *configs, cwd=tmp_path, env=dict(os.environ, PYTHONPATH=''))
    for name, mask in expected.items():
        result = np.load(tmp_path / name / 'result.npz')
        assert (result['mask'] != mask).mean() < 1e-3 < mask.std()
        assert result['classes'].tolist() == CLASSES
