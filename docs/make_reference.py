"""Writes commands.md and components.md from the help texts, signatures and docstrings."""

from __future__ import annotations

import argparse
import inspect
import re
from functools import lru_cache
from pathlib import Path
from typing import Any, Iterator

from benchmarks.results import DOCS, table
from mmseg_softsl import cli, exports
from mmseg_softsl.cli.flags import add_reader
from mmseg_softsl.data.reader_options import OPTIONS, READER_OPTIONS
from mmseg_softsl.locations import mmseg_files

GENERATED = '<!-- `make docs` writes this page from the code. Edit the code, and not the page. -->'
READER_TITLE = 'Flags for reading labels'
SECTIONS = {  # by the start of a component's module
    'models.losses': 'Losses',
    'datasets.transforms': 'Transforms',
    'datasets': 'Dataset and sampler',
    'models.backbones': 'Backbones',
    'models': 'Decode heads',
    'engine': 'Hooks and optimizer wrapper',
    'evaluation': 'Metric',
}


def _link(title: str, text: str = '') -> str:
    return f'[{text or title}](#{title.lower().replace(" ", "-")})'


def _spelling(action: argparse.Action) -> str:
    """As argparse shows it, which differs between versions of Python."""
    value = action.metavar or '/'.join(action.choices or ()) or action.dest
    value = (' '.join(value) if isinstance(value, tuple) else value) + {'+': '...'}.get(
        str(action.nargs), ''
    )
    value = value if action.choices else value.upper()
    value = f'[{value}]' if action.nargs == '?' else value
    flags = ', '.join(action.option_strings)
    return flags if action.nargs == 0 else f'{flags} {value}'.strip()


def _flag_table(actions: list[argparse.Action]) -> str:
    for action in actions:
        if not action.help:
            raise ValueError(f'{_spelling(action)} has no help text.')
    spellings = [_spelling(action).replace('|', r'\|') for action in actions]
    rows = [(f'`{text}`', str(each.help) % vars(each)) for text, each in zip(spellings, actions)]
    return table(['argument', 'meaning'], rows)


def _reader_group() -> Any:
    parser = argparse.ArgumentParser()
    add_reader(parser)
    return parser._action_groups[-1]


def _own_command(name: str) -> Iterator[str]:
    (commands,) = (a for a in cli._parser(name)._actions if a.dest == 'command')
    parser = commands.choices[name]  # type: ignore[index]
    actions = [action for action in parser._actions if action.dest != 'help']
    needed = [_spelling(a).split(', ')[-1] for a in actions if a.required or not a.option_strings]
    yield ' '.join(['    softsl', name, *needed])
    yield parser.description
    positional, optional, *groups = parser._action_groups
    ungrouped = [*positional._group_actions, *optional._group_actions[1:]]  # the first is --help
    if ungrouped:
        yield _flag_table(ungrouped)
    for group in groups:
        if group.title == _reader_group().title:
            yield f'It also takes the {_link(READER_TITLE, READER_TITLE.lower())}.'
        else:
            yield f'{group.title.capitalize()}:'
            yield _flag_table(group._group_actions)


def _mmseg_command(name: str) -> Iterator[str]:
    arguments = dict(train='CONFIG', test='CONFIG CHECKPOINT', tool='[NAME] ...')
    yield f'    softsl {name} {arguments[name]}'
    yield cli._MMSEG_COMMANDS[name]
    if name != 'tool':
        source = (mmseg_files() / 'tools' / f'{name}.py').read_text(encoding='utf-8')
        flags = re.findall(r"add_argument\(\s*'(--[\w-]+)'", source)
        yield f"The flags are mmseg's, and `--help` explains them: `{'`, `'.join(flags)}`."


def commands_page() -> Iterator[str]:
    names = sorted([*cli._COMMANDS, *cli._MMSEG_COMMANDS])
    yield '# Commands'
    yield GENERATED
    yield ' · '.join(map(_link, names))
    yield '`softsl COMMAND --help` prints the same, and `softsl --version` the version.'
    for name in names:
        yield f'## {name}'
        yield from _own_command(name) if name in cli._COMMANDS else _mmseg_command(name)
    yield f'## {READER_TITLE}'
    yield 'Other commands take these settings from the config. [data.md](data.md) has examples.'
    yield _flag_table(_reader_group()._group_actions)


@lru_cache
def components() -> dict[str, Any]:
    """What the package has put into any of mmseg's registries, by the name that it exports."""
    from mmseg import registry

    tables = [getattr(registry, name).module_dict for name in registry.__all__]
    ours = {e for each in tables for e in each.values() if e.__module__.startswith('mmseg_softsl.')}
    found = {name: value for name, value in vars(exports).items() if any(value is e for e in ours)}
    if len(found) < len(ours):
        raise ValueError(f'Registered, but not exported: {ours - set(found.values())}')
    return dict(sorted(found.items()))


def _section_of(component: Any) -> str:
    module = component.__module__.partition('.')[2]
    return next(title for start, title in SECTIONS.items() if module.startswith(start))


def _described_arguments(component: Any) -> dict[str, str]:
    block = inspect.cleandoc(component.__doc__).partition('\nArgs:\n')[2]
    entries = re.findall(r'^    (\w[\w, ]*): (.*(?:\n     +.*)*)', block, re.MULTILINE)
    return {name: text for names, text in entries for name in names.split(', ')}


def _bases(component: Any) -> list[type]:
    """Those that users know: the registered ones, and those of mmseg, mmcv and mmengine."""
    return [
        base
        for base in getattr(component, '__mro__', ())[1:]
        if base in components().values()
        or base.__module__.split('.')[0] in ('mmseg', 'mmcv', 'mmengine')
    ]


def _meaning(component: Any, option: str) -> str:
    """From its docstring, or from that of a component which it names or inherits from."""
    if option in _described_arguments(component):
        return _described_arguments(component)[option]
    for name, other in components().items():
        related = f'`{name}`' in component.__doc__ or other in _bases(component)
        if related and option in _described_arguments(other):
            return f'As in {_link(name)}.'
    raise ValueError(f'The docstring of {component.__name__} does not describe {option}.')


def _options(component: Any) -> Iterator[str]:
    function = component.__init__ if inspect.isclass(component) else component
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != 'self']
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    bases = [base.__name__ for base in _bases(component)]
    if not getattr(function, '__module__', '').startswith('mmseg_softsl'):
        listed = ', '.join('…' if p not in named else f'`{p.name}`' for p in parameters)
        yield f'Its options are those of `{bases[0]}`: {listed}.' if named else 'It has no options.'
        return
    rows = [
        (
            f'`{p.name}`',
            'required' if p.default is p.empty else f'`{p.default!r}`',
            _meaning(component, p.name),
        )
        for p in named
    ]
    if component is exports.ScribbleDataset:
        shared = [OPTIONS[name] for name in READER_OPTIONS]
        rows += [(f'`{o.name}`', f'`{o.default!r}`', f'As {_flag_link(o.name)}.') for o in shared]
    yield table(['option', 'default', 'meaning'], rows) if rows else 'It has no options.'
    if bases and len(named) < len(parameters) and f'`{bases[0]}`' not in component.__doc__:
        yield f'Other options are those of `{bases[0]}`.'


def _flag_link(option: str) -> str:
    return f'[`--{option.replace("_", "-")}`](commands.md#flags-for-reading-labels)'


def components_page() -> Iterator[str]:
    sections = {
        title: {name: each for name, each in components().items() if _section_of(each) == title}
        for title in SECTIONS.values()
    }
    yield '# Components'
    yield GENERATED
    yield (
        "A config can name these once it has `custom_imports = dict(imports=['mmseg_softsl'])`. "
        "Each transform's docstring also lists the keys that it reads and writes."
    )
    yield '\n'.join(f'- {title}: {", ".join(map(_link, own))}' for title, own in sections.items())
    for title, own in sections.items():
        yield f'## {title}'
        for name, component in own.items():
            yield f'### {name}'
            yield re.split(r'\n\n(?:Args|\w+ Keys):', inspect.cleandoc(component.__doc__))[0]
            yield from _options(component)


def pages() -> dict[Path, str]:
    blocks = {'commands.md': commands_page(), 'components.md': components_page()}
    return {DOCS / name: '\n\n'.join(each) + '\n' for name, each in blocks.items()}


if __name__ == '__main__':
    for path, text in pages().items():
        path.write_text(text, encoding='utf-8')
