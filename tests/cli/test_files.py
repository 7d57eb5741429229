"""`softsl convert` and `softsl scribble`."""

import nibabel
import numpy as np
import pytest
from PIL import Image

from mmseg_softsl.cli import main
from mmseg_softsl.data import read_scribbles


def softsl(*arguments):
    return main([str(argument) for argument in arguments])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_result_depends_on_the_seed_and_not_on_the_workers(generated, tmp_path):
    for name, flags in ('a', '--workers 1'), ('b', '--workers 3'), ('c', '--seed 1'):
        assert softsl('scribble', generated / 'masks/val', tmp_path / name, *flags.split()) == 0
    assert len(contents(tmp_path / 'a')) == 6 and contents(tmp_path / 'a') == contents(
        tmp_path / 'b'
    )
    assert not np.array_equal(*(read_scribbles(tmp_path / name / '000.png') for name in 'ac'))


def test_it_goes_on_after_an_interruption_and_overwrites_only_when_told(
    generated, tmp_path, capsys
):
    command = 'scribble', generated / 'masks/val', tmp_path
    softsl(*command)
    whole = contents(tmp_path)
    (tmp_path / '002.png').unlink()
    assert softsl(*command) == 0 and contents(tmp_path) == whole
    assert '5 already done, 1 written' in capsys.readouterr().out
    assert softsl(*command, '--clicks') == 1 and contents(tmp_path) == whole
    assert '--overwrite' in capsys.readouterr().err
    assert softsl(*command, '--clicks', '--overwrite') == 0 and contents(tmp_path) != whole


def test_the_input_is_never_overwritten(generated, capsys):
    before = contents(generated / 'masks/val')
    for source in 'masks/val', 'masks/val/000.png':
        assert softsl('scribble', generated / source, generated / 'masks/val', '--overwrite') == 1
    assert contents(generated / 'masks/val') == before


@pytest.mark.parametrize(
    'flags, void, classes',
    [('--raw-ids cityscapes', 4, (7, 26)), ('--reduce-zero-label', 0, (1, 150))],
)
def test_blocks_keep_the_masks_numbering_and_leave_out_the_void(tmp_path, flags, void, classes):
    mask = np.kron(np.uint8([[void, *classes]]), np.ones((20, 20), np.uint8))
    Image.fromarray(mask).save(tmp_path / 'a.png')
    assert (
        softsl('scribble', tmp_path / 'a.png', tmp_path / 'out', '--blocks', '20%', *flags.split())
        == 0
    )
    blocks = np.array(Image.open(tmp_path / 'out/a.png'))
    assert ((blocks == mask) | (blocks == 255)).all()
    assert [(blocks == value).sum() for value in (void, *classes)] == [0, 80, 80]


def test_every_bad_file_is_listed_and_the_good_ones_are_written(tmp_path, capsys):
    names = 'sub\\good.jpg', '../escape.jpg', 'typo.jpg'
    images = ''.join(
        f'<image name="{name}" width="9" height="8"><points label="{label}" points="4,4"/></image>'
        for name, label in zip(names, ['dog', 'dog', 'dgo'])
    )
    (tmp_path / 'in').mkdir()
    (tmp_path / 'in/all.xml').write_text(f'<annotations>{images}</annotations>')
    (tmp_path / 'in/cut.json').write_text('{"shapes": [')
    (tmp_path / 'classes.txt').write_bytes('__ignore__\r\ncat\r\ndog\r\n'.encode('utf-8-sig'))
    assert (
        softsl('convert', tmp_path / 'in', tmp_path / 'out', '--classes', tmp_path / 'classes.txt')
        == 1
    )
    errors = capsys.readouterr().err
    assert all(word in errors for word in ('3 errors', 'escape', 'typo.jpg', 'cut.json'))
    assert [path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob('*.png')] == [
        'out/sub/good.png'
    ]
    assert read_scribbles(tmp_path / 'out/sub/good.png')[4, 4] == 1


def test_photos_beside_their_labelme_files_are_not_taken_for_labels(tmp_path):
    Image.new('RGB', (9, 8), 'teal').save(tmp_path / 'a.png')
    shape = '{"label": "dog", "shape_type": "point", "points": [[4, 4]]}'
    header = '"imagePath": "a.png", "imageHeight": 8, "imageWidth": 9'
    (tmp_path / 'a.json').write_text(f'{{"shapes": [{shape}], {header}}}')
    assert softsl('convert', tmp_path, tmp_path / 'out', '--classes', 'cat,dog') == 0
    assert read_scribbles(tmp_path / 'out/a.png')[4, 4] == 1


def test_white_strokes_on_black_are_warned_of_and_read_by_values(tmp_path, capsys):
    strokes = np.pad(np.full((3, 9), 255, np.uint8), 9)
    Image.fromarray(strokes).save(tmp_path / 'a.png')
    softsl('convert', tmp_path / 'a.png', tmp_path / 'guessed')
    assert '--values 255=NAME' in capsys.readouterr().err
    flags = '--classes background object --values 255=object'.split()
    assert softsl('convert', tmp_path / 'a.png', tmp_path / 'out', *flags) == 0
    assert np.array_equal(Image.open(tmp_path / 'out/a.png'), np.where(strokes, 1, 255))
    assert 'note' not in capsys.readouterr().err


def test_a_volume_keeps_its_form_and_geometry(tmp_path, capsys):
    mask = np.pad(np.ones((20, 20, 2), np.int16), ((9, 9), (9, 9), (0, 1)))
    nibabel.save(nibabel.Nifti1Image(mask, np.diag([2, -3, 5, 1])), tmp_path / 'a.nii.gz')
    command = 'scribble', tmp_path / 'a.nii.gz', tmp_path / 'out', '--clicks'
    assert softsl(*command) == softsl(*command) == 0 and softsl(*command[:3]) == 1
    assert '1 already done' in capsys.readouterr().out
    saved = nibabel.load(tmp_path / 'out/a.nii.gz')
    clicks = saved.get_fdata()
    assert ((clicks == mask) | (clicks == 255)).all() and saved.affine[1, 1] == -3
    assert (clicks == 1).any((0, 1)).tolist() == [True, True, False]


def test_past_the_limit_there_is_a_message_and_no_traceback(tmp_path, capsys):
    images, labels, config = tmp_path / 'images', tmp_path / 'a.json', tmp_path / 'config.py'
    images.mkdir()
    Image.new('1', (13500, 13500)).save(images / 'a.png', compress_level=1)
    labels.write_text('{"shapes": []}')
    dataset = dict(
        type='ScribbleDataset',
        data_prefix=dict(img_path=str(images), seg_map_path=str(labels)),
        metainfo=dict(classes=['a', 'b']),
        pipeline=[dict(type='LoadImageFromFile'), dict(type='LoadScribbles')],
    )
    config.write_text(f'train_dataloader = dict(dataset={dataset!r})')
    for command in (
        ['convert', labels, tmp_path / 'out', '--images', images],
        ['scribble', images, tmp_path / 'out'],
        ['check', config],
    ):
        assert softsl(*command) == 1
        assert 'past the limit of 134,217,728 pixels' in capsys.readouterr().err
