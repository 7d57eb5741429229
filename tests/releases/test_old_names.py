"""The table in `legacy/names.py`, and each form of entry that it may hold."""

import importlib
import inspect
import pickle
import sys
from functools import reduce

import pytest
from cases import ROOT

import mmseg_softsl
from mmseg_softsl.legacy.importer import OldNames
from mmseg_softsl.legacy.names import MOVED


def find(name):
    module, _, path = f'mmseg_softsl.{name}'.partition(':')
    return reduce(getattr, filter(None, path.split('.')), importlib.import_module(module))


def test_the_table_is_sorted():
    assert list(MOVED) == sorted(MOVED)


@pytest.mark.parametrize('old', [old for old in MOVED if ':' not in old])
def test_an_old_module_is_the_new_one(old):
    path = ROOT.joinpath('mmseg_softsl', *old.split('.'))
    assert not path.with_suffix('.py').exists() and not list(path.glob('*.py')), 'it hides a file'
    if 'kernels' in old:
        pytest.importorskip('numba')
        find('core.kernels')  # which nothing imports before it is needed
    assert reduce(getattr, old.split('.'), mmseg_softsl) is find(MOVED[old] or old) is find(old)


@pytest.mark.parametrize('old', [old for old in MOVED if ':' in old])
def test_an_old_member_is_the_new_one(old):
    module, member = old.split(':')
    owner, new = member.rpartition('.')[0], MOVED[old]
    if not owner:
        assert find(old) is find(new if ':' in new else f'{module}:{new}')
    elif ':' in new:
        assert find(new) is not None and find(old) is not None
    else:  # an attribute of instances shows only in the source
        kind = find(f'{module}:{owner}')
        assert hasattr(kind, new) or f'self.{new}' in inspect.getsource(kind)


def test_a_pickle_finds_a_class_of_a_split_module():
    found = pickle.loads(b'cmmseg_softsl.adapter.imaging\nBandJitter\n.')
    assert found is mmseg_softsl.BandJitter


@pytest.fixture
def toy(tmp_path, monkeypatch):
    files = {
        '__init__': '',
        'pens': 'class Pen:\n def __init__(self): self.width = 1\n def draw(self): return "line"',
        'inks': 'BLUE = 1',
        'retired': 'def double(self): return 2 * self.width',
    }
    (tmp_path / 'toy').mkdir()
    for name, text in files.items():
        (tmp_path / 'toy' / f'{name}.py').write_text(text)
    table = {
        'old': None,
        'old.first': 'old.second',
        'old.first:NAVY': 'inks:BLUE',
        'old.first:Quill.size': 'width',
        'old.second': 'pens',
        'old.second:Quill': 'Pen',
        'pens:Pen.double': 'retired:double',
        'pens:Pen.scratch': 'draw',
    }
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, 'meta_path', list(sys.meta_path))
    OldNames('toy', table).install()
    yield importlib.import_module('toy')
    for name in [name for name in sys.modules if name.split('.')[0] == 'toy']:
        del sys.modules[name]


def test_a_module_that_moved_twice_and_was_split_loads_its_parts_on_demand(toy):
    assert toy.old.first is toy.pens and 'toy.inks' not in sys.modules
    names = {}
    exec('from toy.old.first import *', names)
    assert names['NAVY'] == 1 and names['Quill'] is names['Pen']
    assert not hasattr(toy.pens, 'Brush') and not hasattr(toy.old, 'third')
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module('toy.old.third')


def test_old_members_of_a_class_follow_assignments_and_overrides(toy):
    class Dotted(importlib.import_module('toy.pens').Pen):
        def draw(self):
            return 'dots'

    pen = Dotted()
    pen.size = 3
    assert (pen.width, pen.size, pen.double(), pen.scratch()) == (3, 3, 6, 'dots')
