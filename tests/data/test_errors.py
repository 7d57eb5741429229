"""The facts that an error carries, and its spelling for Python and for each command."""

import pickle

import numpy as np
import pytest
from drawn import CLASSES, photo, save, stored

from mmseg_softsl.cli import main
from mmseg_softsl.data import ScribbleError, read_scribbles
from mmseg_softsl.data.errors import ErrorKind, Message, Option, join
from mmseg_softsl.data.imageio.images import check_limit


def test_an_error_has_its_file_kind_and_options_in_another_process_too(tmp_path):
    path = save(tmp_path / 'a.png', stored(0, 1, 9))
    with pytest.raises(ScribbleError) as caught:
        read_scribbles(path, CLASSES)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.path, error.kind) == (path, ErrorKind.UNKNOWN_VALUES)
    assert error.options == [Option('unlabelled', 9)]
    assert str(error) == str(caught.value) and str(error).count('a.png') == 1


def test_options_are_spelt_as_keywords_or_as_the_flags_that_there_are():
    from mmseg_softsl.data.reader_options import as_flags  # of 0.2

    values, skip = Option('values', {1: 'a b', (9, 0, 0): None}), Option('skip', ['x'])
    advice = join(', ', [values, skip, Option('reduce_zero_label', True), Option('image')])
    assert (
        advice == "values={1: 'a b', (9, 0, 0): None}, skip=['x'], reduce_zero_label=True, image="
    )
    flags = dict(values='--values', skip='--skip', reduce_zero_label='--reduce-zero-label')
    spelt = "--values '1=a b' 9,0,0=unlabelled, --skip x, --reduce-zero-label, "
    assert advice.with_flags(flags) == spelt + 'image='
    assert (
        advice.with_flags({**flags, 'image': '--images'}) == spelt + '--images' == as_flags(advice)
    )


def test_a_message_about_another_file_keeps_that_name_as_a_part():
    inner = Message('set ', Option('key', owner='LoadImage'), path='b.h5')
    outer = Message('no labels. ', inner, path='a.png').with_flags({'key': '--key'})
    assert outer == 'a.png: no labels. b.h5: set key= in LoadImage'
    assert inner.about('a.png') == inner and inner.about('b.h5', 'x').startswith('b.h5 (image x): ')


def test_a_file_s_name_is_neither_rewritten_nor_acted_on(tmp_path, capsys):
    check_limit(save(tmp_path / 'past the limit.png', 'no image'))
    path = save(tmp_path / 'length=1/a.png', stored(0, 1, 9))
    arguments = [path.parent, tmp_path / 'out', '--workers', 1, '--classes', *CLASSES]
    assert main(['convert', *map(str, arguments)]) == 1
    errors = capsys.readouterr().err
    assert f'{path}: value 9' in errors and 'set --unlabelled 9.' in errors


def test_init_names_the_flags_of_the_masks_and_of_the_images(tmp_path, capsys, monkeypatch):
    h5py = pytest.importorskip('h5py')
    monkeypatch.chdir(tmp_path)
    save(tmp_path / 'images/a.png', photo())
    save(tmp_path / 'labels/a.png', stored(0, 1, 255))
    save(tmp_path / 'masks/a.png', stored(0, 1, 9))
    init = ['init', '--scribbles', 'labels', '--classes', *CLASSES, '--images']
    assert main([*init, 'images', '--masks', 'masks']) == 1
    assert 'set --mask-unlabelled 9.' in capsys.readouterr().err
    (tmp_path / 'scans').mkdir()
    with h5py.File('scans/a.h5', 'w') as file:
        file['t1'] = file['t2'] = np.zeros((64, 96))
    assert main([*init, 'scans']) == 1
    assert 'Name one of them with --img-key.' in capsys.readouterr().err
