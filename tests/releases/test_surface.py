"""Each name, argument, file and flag of every release is still there. `legacy/` can move one."""

import argparse
import importlib
import inspect
import sys
from functools import partial, reduce
from pathlib import Path
from typing import Generic

import pytest
from cases import ROOT
from mmseg import registry

SURFACES = sorted(Path(__file__).parent.glob('*/surface.txt'))
# What the solver asks of a backend, by position. Its second parameter is now `step_length`.
EXEMPT = {'0.1': ['Sweeper.update ']}
if sys.version_info < (3, 11):  # the recorded arguments are those of any Enum in Python 3.11
    EXEMPT['0.3'] = [':ErrorKind (']


def find(name):
    module, _, path = name.partition(':')
    return reduce(getattr, filter(None, path.split('.')), importlib.import_module(module))


def check_call(name, *words):
    old = inspect.signature(eval(f'lambda {" ".join(words)[1:-1]}: None')).parameters.values()
    found = find(name)
    if isinstance(found, type) and issubclass(found, Generic):  # Python 3.8 sees only `__new__`
        found = partial(found.__init__, None)
    new = inspect.signature(found)
    ordered = [each.name for each in old if each.kind is each.POSITIONAL_OR_KEYWORD]
    assert list(new.bind_partial(*ordered).arguments) == ordered, f'now {new}'
    named = [each for each in old if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    new.bind(**{each.name: None for each in named})
    new.bind(**{each.name: None for each in named if each.default is each.empty})
    open_ended = {each.kind for each in old} - {each.kind for each in named}
    assert open_ended <= {each.kind for each in new.parameters.values()}, f'now {new}'


def check_registered(table, key):
    assert getattr(registry, table).module_dict[key].__module__.startswith('mmseg_softsl')


def check_file(path):
    assert (ROOT / path).is_file()


def check_command(name, *words):
    parser = argparse.ArgumentParser()
    find(f'mmseg_softsl.cli.{name}').define(parser)
    positional = [word for word in words if word[0] != '-']
    now = [action.dest for action in parser._actions if not action.option_strings]
    assert now[: len(positional)] == positional
    assert not set(words) - {*positional, *parser._option_string_actions}
    assert not {action.dest for action in parser._actions if action.required} - {
        word.lstrip('-').replace('-', '_') for word in words
    }


CHECKS = dict(
    name=find, call=check_call, registered=check_registered, file=check_file, command=check_command
)


@pytest.mark.parametrize('kind', CHECKS)
@pytest.mark.parametrize('surface', SURFACES, ids=lambda path: path.parent.name)
def test_nothing_is_lost(surface, kind):
    lines, lost = [line for line in surface.read_text().splitlines() if line.split()[0] == kind], []
    exempt = EXEMPT.get(surface.parent.name, [])
    lines = [line for line in lines if not any(name in line for name in exempt)]
    for line in lines:
        try:
            CHECKS[kind](*line.split()[1:])
        except Exception as error:
            lost.append(f'{line}\n    {type(error).__name__}: {str(error).splitlines()[:1]}')
    assert lines and not lost, '\n'.join(lost)
