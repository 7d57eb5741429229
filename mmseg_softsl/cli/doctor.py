"""Print the versions, the solver's backend, and the fix for each known clash."""

# Nothing heavy is imported before the examination, so that it also runs on a broken install.

from __future__ import annotations

import argparse
import importlib.util
import platform
import re
from importlib import metadata

from .. import startup

_PACKAGES = [
    'mmseg-softsl',
    'torch',
    'numpy',
    'numba',
    'triton',
    'mmsegmentation',
    'mmengine',
    'mmcv',
    'mmcv-lite',
    'mmcv-full',
    'onedl-mmsegmentation',
    'onedl-mmengine',
    'onedl-mmcv',
    'mmdet',
    'setuptools',
    'PyMaxflow',
    'tifffile',
    'imagecodecs',
    'nibabel',
    'h5py',
    'pynrrd',
]


def installed_versions() -> dict[str, str]:
    versions = {}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def clashes(versions: dict[str, str]) -> list[str]:
    def release(name: str) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r'\d+', versions.get(name, ''))[:2]))

    def absent(module: str) -> bool:
        return importlib.util.find_spec(module) is None

    mmcvs = [name for name in versions if 'mmcv' in name]
    fork = 'onedl-mmsegmentation' in versions
    known = {
        'No mmcv: pip install "mmcv-lite>=2.0.0,<2.2", or mim install "mmcv<2.2" for its ops.': (
            not mmcvs
        ),
        f'{" and ".join(mmcvs)} overwrite each other: uninstall all, then install one.': (
            len(mmcvs) > 1
        ),
        'mmseg needs mmcv from 2.0 and below 2.2: reinstall it as "mmcv<2.2" or "mmcv-lite<2.2".': (
            not fork and any(not (2, 0) <= release(name) < (2, 2) for name in mmcvs)
        ),
        'mmsegmentation and its onedl fork overwrite each other: uninstall both, install one.': (
            fork and 'mmsegmentation' in versions
        ),
        '`mmseg::` bases need pkg_resources: pip install "setuptools<82".': (
            not fork and absent('pkg_resources')
        ),
        'mmseg imports ftfy and regex without declaring them: pip install ftfy regex.': (
            absent('ftfy') or absent('regex')
        ),
        'torch is missing or older than 2.0: pip install "torch>=2.0".': release('torch') < (2, 0),
        'torch before 2.3 cannot use numpy 2: pip install "numpy<2".': (
            (2, 0) <= release('torch') < (2, 3) and release('numpy') >= (2,)
        ),
    }
    return [cure for cure, applies in known.items() if applies]


def examine() -> int:
    versions = installed_versions()
    for name, version in {'python': platform.python_version(), **versions}.items():
        print(f'{name:22}{version}')
    cures = clashes(versions)
    print(*(f'CLASH: {cure}' for cure in cures) if cures else ['No known clash.'], sep='\n')
    return int(bool(cures))


def define(parser: argparse.ArgumentParser) -> None:
    """It takes no arguments."""


def run(args: argparse.Namespace) -> int:
    status = examine()
    startup.register()
    import torch
    from mmengine.utils.dl_utils import mmcv_full_available

    from ..core import backends

    print(
        'mmcv compiled ops:', 'present' if mmcv_full_available() else 'absent (few heads need them)'
    )
    for device in ['cpu', *(f'cuda:{n}' for n in range(torch.cuda.device_count()))]:
        backend = backends.choose('auto', torch.zeros(1, 21, device=device), 'cce', 'cd')
        print(f'solver backend on {device}: {backend}')
    return status
