"""Imports run one way and in no circle, wherever in a module they stand. See docs/code.md."""

import ast
import sys

import pytest
from cases import ROOT

NAME = 'mmseg_softsl'
# From top to bottom. A module imports from its own row and from those below.
LAYERS = [
    ['__init__', '__main__'],
    ['legacy'],
    ['cli'],
    ['startup'],
    ['exports'],
    ['apis', 'checks', 'config_gen'],
    ['datasets', 'engine', 'evaluation', 'models'],
    ['torch'],
    ['compat', 'locations', 'utils', 'version'],
    ['core', 'data'],
]
DEPTH = {part: depth for depth, row in enumerate(LAYERS) for part in row}
# These import nothing else but Python's own modules.
ALLOWED = {
    'core': {'core', 'torch'},
    'core.graphs': {'numpy'},  # for an annotation
    'core.kernels': {'numba', 'llvmlite', 'triton', 'numpy'},
    'core.solvers.exact': {'numpy', 'scipy'},
    'core.solvers.expansion': {'numpy', 'maxflow'},
    'torch': {'core', 'compat', 'torch'},  # of `compat`, only `not_compiled`
    'data': {'data', 'numpy', 'cv2', 'PIL', 'tifffile', 'nibabel', 'h5py', 'nrrd'},
    'data.formats.imagej': {'roifile', 'scipy'},
    'data.formats.yolo': {'yaml'},
    'data.polygons': {'rasterio'},
    'data.regions': {'scipy'},
}
MOST_MODULES = 24  # in a folder. `core/kernels` has so many, as most exist for a CPU and for a GPU
SOURCES = {
    '.'.join(path.relative_to(ROOT / NAME).with_suffix('').parts): path.read_text(encoding='utf-8')
    for path in sorted((ROOT / NAME).rglob('*.py'))
}


def imported_names(module, source, sources):
    """In full, as in `mmseg_softsl.core.terms.POTTS`."""
    folders = [NAME, *module.split('.')[:-1]]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = folders[: len(folders) - node.level + 1] if node.level else []
            for alias in node.names:
                yield '.'.join(filter(None, [*start, node.module, alias.name]))
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            name = '.'.join(folders) + node.value  # as `import_module` takes it
            if node.value.startswith('.') and name[len(NAME) + 1 :] in sources:
                yield name


def imports(sources):
    """For each module, the modules of ours that it imports, and the other packages."""
    ours, others = {name: set() for name in sources}, {name: set() for name in sources}
    for module, source in sources.items():
        for name in imported_names(module, source, sources):
            package, *parts = name.split('.')
            if package != NAME:
                others[module].add(package)
                continue
            files = [p + end for p in (parts, parts[:-1]) for end in ([], ['__init__'])]
            found = ['.'.join(file) for file in files if '.'.join(file) in sources]
            ours[module].add(found[0] if found else '.'.join(parts))
    return ours, others


def part_of(module):
    return module.split('.')[0]


def misplaced(sources):
    faults = [f'{module} is in no layer' for module in sources if part_of(module) not in DEPTH]
    for module, used in imports(sources)[0].items():
        for other in sorted(used):
            if other not in sources:
                faults.append(f'{module} imports {other}, which is an old name or none')
            elif DEPTH.get(part_of(other), len(LAYERS)) < DEPTH.get(part_of(module), 0):
                faults.append(f'{module} imports {other}, from a layer above')
    return faults


def circles(graph):
    found, done = [], set()

    def visit(node, trail):
        if node in trail:
            found.append(' → '.join([*trail[trail.index(node) :], node]))
        elif node not in done:
            for other in sorted(graph.get(node, ())):
                visit(other, [*trail, node])
            done.add(node)

    for node in graph:
        visit(node, [])
    return found


def circles_of_modules(sources):
    return circles(imports(sources)[0])


def circles_of_folders(sources):
    graph = {}
    for module, used in imports(sources)[0].items():
        graph.setdefault(part_of(module), set()).update(set(map(part_of, used)) - {part_of(module)})
    return circles(graph)


def foreign_libraries(sources):
    if sys.version_info < (3, 10):
        pytest.skip('Python lists its own modules from 3.10')
    (ours, others), faults = imports(sources), []
    for module in sources:
        used = (others[module] - sys.stdlib_module_names) | set(map(part_of, ours[module]))
        rules = [names for start, names in ALLOWED.items() if f'{module}.'.startswith(f'{start}.')]
        extra = used - set().union(*rules) if rules else used & {'benchmarks'}
        if 'argparse' in others[module] and DEPTH.get(part_of(module), 0) > DEPTH['cli']:
            extra.add('argparse')
        faults += [f'{module} imports {name}' for name in sorted(extra)]
    return faults


def crowded_folders(sources):
    folders = [module.rpartition('.')[0] for module in sources]
    return sorted({folder for folder in folders if folders.count(folder) > MOST_MODULES})


@pytest.mark.parametrize(
    'check', [misplaced, circles_of_modules, circles_of_folders, foreign_libraries, crowded_folders]
)
def test_the_package_keeps_its_shape(check):
    assert len(SOURCES) > 100 and check(SOURCES) == []


@pytest.mark.parametrize(
    'check, sources',
    [
        (misplaced, {'extras': ''}),
        (misplaced, {'engine.a': 'from ..apis import b', 'apis.b': ''}),
        (misplaced, {'models.a': f'def f():\n import {NAME}.cli', 'cli.__init__': ''}),
        (misplaced, {'cli.a': 'from ..adapter.losses import ScribbleLoss'}),
        (
            circles_of_modules,
            {'core.a': 'from .b import f', 'core.b': 'def f():\n from . import a'},
        ),
        (circles_of_modules, {'core.a': 'from . import b', 'core.b': "import_module('.a', p)"}),
        (
            circles_of_folders,
            {'apis.a': 'from ..checks import a', 'checks.a': 'from ..apis import b', 'apis.b': ''},
        ),
        (foreign_libraries, {'data.a': 'def f():\n import torch'}),
        (foreign_libraries, {'core.a': 'from ..data import b', 'data.b': ''}),
        (foreign_libraries, {'models.a': 'import argparse'}),
        (crowded_folders, {f'data.m{n}': '' for n in range(MOST_MODULES + 1)}),
    ],
)
def test_a_breach_is_found(check, sources):
    assert len(check(sources)) == 1


def test_the_map_of_the_code_names_every_folder():
    page = (ROOT / 'docs/code.md').read_text(encoding='utf-8')
    folders = {module.rpartition('.')[0].replace('.', '/') for module in SOURCES} - {''}
    assert not [folder for folder in folders if f'`{folder}/`' not in page]
