"""Writes the folder of the release that is installed. README.md lists what it holds."""

import argparse
import csv
import importlib
import inspect
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from mmengine import registry as engine_registry
from PIL import Image

import mmseg_softsl.torch
from mmseg_softsl import cli
from mmseg_softsl.data import textures
from mmseg_softsl.data.writing import write_png

RELEASE = mmseg_softsl.__version__.rpartition('.')[0]
OUT = Path(__file__).resolve().with_name(RELEASE)
PACKAGE = Path(mmseg_softsl.__file__).parent
FOLDER = Path('/tmp/stored')  # `init` writes this path into its config
BASE = """\
_base_ = ['mmseg::_base_/default_runtime.py', 'mmseg::_base_/schedules/schedule_20k.py']
model = dict(
    type='EncoderDecoder',
    data_preprocessor=dict(type='SegDataPreProcessor', mean=[128] * 3, std=[32] * 3, size=(32, 32)),
    backbone=dict(
        type='UNet', base_channels=4, num_stages=1, strides=(1,), enc_num_convs=(1,),
        dec_num_convs=(), downsamples=(), enc_dilations=(1,), dec_dilations=(),
    ),
    decode_head=dict(
        type='FCNHead', in_channels=4, channels=4, num_convs=0, concat_input=False, num_classes=4,
        dropout_ratio=0,
    ),
    test_cfg=dict(mode='whole'),
)
load, pack = [dict(type='LoadImageFromFile'), dict(type='LoadAnnotations')], dict(type='PackSegInputs')
augment = [
    dict(type='RandomResize', scale=(32, 32), ratio_range=(1.0, 1.5), keep_ratio=True),
    dict(type='RandomCrop', crop_size=(32, 32), cat_max_ratio=0.75),
]
dataset = dict(
    type='BaseSegDataset',
    img_suffix='.png',
    data_prefix=dict(img_path='images', seg_map_path='masks'),
    metainfo=dict(classes=['a', 'b', 'c', 'd'], palette=[[60 * n] * 3 for n in range(4)]),
)
train_dataloader = dict(
    batch_size=2, sampler=dict(type='InfiniteSampler'), dataset=dict(dataset, pipeline=[*load, *augment, pack])
)
test_dataloader = dict(sampler=dict(type='DefaultSampler', shuffle=False), dataset=dict(dataset, pipeline=[*load, pack]))
test_evaluator, val_cfg = dict(type='IoUMetric'), None
optim_wrapper = dict(optimizer=dict(lr=0.3))
train_cfg = dict(max_iters=4)
default_hooks = dict(logger=dict(interval=1))
randomness = dict(seed=0)
"""  # noqa: E501
NARROW = {
    'dinov2-small': """\
model['backbone'].update(init_cfg=None, img_size=56, embed_dims=6, num_heads=1)
model['decode_head'].update(in_channels=[6] * 4, channels=24)
""",
    'resnet18': """\
model['backbone'].update(init_cfg=None, stem_channels=2, base_channels=2)
model['decode_head'].update(in_channels=[2, 4, 8], channels=4)
""",
}


def write_inputs():
    rng = np.random.default_rng(0)
    Path('drawn').mkdir()
    Path('base.py').write_text(BASE)
    for name in '01':
        image, mask = textures.scene(32, rng)
        write_png(Path(f'images/{name}.png'), image)
        write_png(Path(f'masks/{name}.png'), mask)
        shapes = []
        for label in np.unique(mask):
            row = int((mask == label).sum(1).argmax())
            columns = np.flatnonzero(mask[row] == label)[:5].tolist()
            points = [[columns[0], row], [columns[-1], row]]
            shapes.append(dict(label='abcd'[label], shape_type='linestrip', points=points))
        drawing = dict(shapes=shapes, imagePath=f'{name}.png', imageHeight=32, imageWidth=32)
        Path(f'drawn/{name}.json').write_text(json.dumps(drawing))


def write_volumes():
    """Three slices of 16 bits, of which the middle one has no scribbles."""
    import nibabel

    rng = np.random.default_rng(1)
    images, masks = map(np.stack, zip(*(textures.scene(16, rng) for _ in range(3))))
    scribbles = np.zeros_like(masks)
    scribbles[::2, 2::5, 1:-1] = masks[::2, 2::5, 1:-1] + 1
    for folder, values in dict(scans=images[..., 0].astype('i2') * 9, marks=scribbles).items():
        Path(folder).mkdir()
        nibabel.save(nibabel.Nifti1Image(values.T, np.diag([2, 2, 5, 1])), f'{folder}/0.nii.gz')


def softsl(*commands):
    for command in commands:
        assert cli.main(command.split()) == 0


def store_own_folders():
    """What 0.2 added: configs for a user's folders, and volumes."""
    write_volumes()
    classes, marks = '--classes a b c d', '--values 1=a 2=b 3=c 4=d --unlabelled 0'
    softsl(
        f'init --images images --scribbles drawn --masks masks {classes} -o lite0.py',
        f'init base.py --images images --scribbles drawn {classes} -o folders.py',
        f'init base.py --images scans --scribbles marks {classes} {marks} -o volumes.py',
        f'convert marks converted_volumes {classes} {marks}',
        'label volumes.py iter_4.pth --out labelled_volumes',
    )


def train(arguments):
    """In a process of its own, since mmengine keeps the first Runner's visualizer and folder."""
    subprocess.run([sys.executable, '-m', 'mmseg_softsl', 'train', *arguments.split()], check=True)


def store_plan(name, inputs, backbone):
    """A planned config, narrowed so that its checkpoint is small and needs no download."""
    softsl(f'init {inputs} --classes a b c d --backbone {backbone} --steps 4 -o {name}.py')
    with open(f'{name}.py', 'a') as config:
        config.write(NARROW[backbone])
    train(f'{name}.py --work-dir run')
    softsl(f'predict {name}.py run/iter_4.pth {inputs.split()[1]} --probabilities --out {name}')
    shutil.move('run/iter_4.pth', f'{name}.pth')
    shutil.rmtree('run')


def store_plans_and_outputs():
    """What 0.3 added: planned configs, `predict` and `export`."""
    marks = '--values 1=a 2=b 3=c 4=d --unlabelled 0'
    store_plan('planned_images', '--images images --scribbles drawn', 'dinov2-small')
    store_plan('planned_volumes', f'--images scans --scribbles marks {marks}', 'resnet18')
    softsl(
        'predict child.py iter_4.pth images --overlays --probabilities --out segmented',
        'predict volumes.py iter_4.pth scans --probabilities --out segmented_volumes',
        'export child.py iter_4.pth -o model.onnx',
        'export child.py iter_4.pth --plain -o plain',
    )


def answer(path):
    """From the masks."""
    with open(path, newline='', encoding='utf-8-sig') as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        mask = np.array(Image.open(Path('masks', row['image'])))
        row['class'] = 'abcd'[mask[int(row['y']), int(row['x'])]]
    with open(path, 'w', newline='', encoding='utf-8') as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def store_points():
    """What 0.4 added: answered points, the model that they trained, and its scores."""
    softsl('points child.py iter_4.pth --count 60 --out points')
    Path('points/index.html').unlink()
    answer('points/points.csv')
    inputs = '--images images --scribbles drawn --classes a b c d'
    softsl(f'init base.py {inputs} --points points -o sized.py')
    train('sized.py --work-dir run')
    shutil.move('run/iter_4.pth', 'sized.pth')
    shutil.rmtree('run')
    softsl('score sized.py sized.pth child.py iter_4.pth --points points --json scores.json')


def store_boxes_and_rounds():
    """What 0.4 added: a config for boxes, a work folder with two rounds, and polygons."""
    Path('boxes').mkdir()
    Path('boxes/classes.txt').write_text('b\nc\nd\n')
    Path('boxes/0.txt').write_text('0 0.25 0.25 0.25 0.25\n1 0.75 0.5 0.25 0.5\n')
    Path('boxes/1.txt').write_text('2 0.5 0.5 0.5 0.25\n')
    inputs = '--images images --boxes boxes --classes a b c d --background a'
    softsl(f'init base.py {inputs} -o boxed.py')
    train('boxed.py --work-dir rounds')
    train('boxed.py --work-dir rounds --carry-on')
    for log in list(Path('rounds').rglob('*.log')):
        shutil.rmtree(log.parent)
    softsl(
        'label boxed.py rounds/round_2/iter_1.pth --out labelled_boxes',
        'predict child.py iter_4.pth images --polygons --out outlined',
    )


def store():
    FOLDER.mkdir()
    os.chdir(FOLDER)
    write_inputs()
    softsl(
        'convert drawn converted --classes a b c d',
        'scribble masks strokes',
        'init base.py --scribbles converted -o child.py',
        'train child.py --work-dir run',
        'test child.py run/iter_4.pth --work-dir run --out predicted',
    )
    shutil.move('run/iter_4.pth', '.')
    shutil.rmtree('run')
    softsl('label child.py iter_4.pth --out labelled')
    store_own_folders()
    store_plans_and_outputs()
    store_points()
    store_boxes_and_rounds()
    os.chdir(OUT)
    shutil.move(str(FOLDER), OUT)


def parameters(function):
    """A signature without annotations or the defaults' values."""
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else 0)
        for each in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def exports(module):
    """Each exported name with its arguments, and for a class also those that it is called with."""
    for name in module.__all__:
        value, path = getattr(module, name), f'{module.__name__}:{name}'
        yield f'call {path} {parameters(value)}' if callable(value) else f'name {path}'
        for method in 'forward', '__call__':
            if inspect.isclass(value) and method in vars(value):
                yield f'call {path}.{method} {parameters(getattr(value, method))}'


def surface():
    """What docs/code.md calls public."""
    from mmseg import registry

    yield from exports(mmseg_softsl)
    yield from exports(mmseg_softsl.torch)
    for name, table in vars(registry).items():
        if isinstance(table, engine_registry.Registry):
            ours = [k for k, v in table.module_dict.items() if 'softsl' in v.__module__]
            yield from (f'registered {name} {key}' for key in ours)
    for folder in 'configs', 'tools':
        for path in sorted((PACKAGE.parent / folder).rglob('*')):
            if path.suffix in ('.py', '.sh'):
                yield f'file {path.relative_to(PACKAGE.parent).as_posix()}'
    for name in cli._COMMANDS:
        parser = argparse.ArgumentParser()
        importlib.import_module(f'mmseg_softsl.cli.{name}').define(parser)
        positional = [action.dest for action in parser._actions if not action.option_strings]
        yield ' '.join(['command', name, *positional, *parser._option_string_actions])


if __name__ == '__main__':
    OUT.mkdir()  # fails for a release that is already recorded
    (OUT / 'surface.txt').write_text(''.join(f'{line}\n' for line in surface()))
    store()
