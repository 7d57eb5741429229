"""Lets mmengine load safetensors weights from the Hugging Face hub, a folder or a file.

A config names them as it names any checkpoint: `hf://OWNER/NAME[@REVISION][/FILE]`, or a path.
Only tensors and JSON are read, so no code from a repository runs.
"""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any

from mmengine.runner import CheckpointLoader
from mmengine.runner.checkpoint import load_from_local

from ...data.errors import ScribbleError
from .key_names import in_mmseg_names

HUB = 'hf://'
WEIGHTS_FILE, SETTINGS_FILE = 'model.safetensors', 'config.json'
_HUB_NAME = re.compile(
    r'hf://(?P<repository>[\w.-]+/[\w.-]+)(@(?P<revision>[\w.-]+))?(/(?P<file>.+\.safetensors))?/?'
)


def is_safetensors(checkpoint: str) -> bool:
    """Whether this module reads that checkpoint, rather than one of mmengine's own loaders."""
    if '://' in checkpoint:
        return checkpoint.startswith(HUB)
    return checkpoint.lower().endswith('.safetensors') or Path(checkpoint).expanduser().is_dir()


def weights_file(checkpoint: str) -> Path:
    """The safetensors file that a config names. It is downloaded if the hub's cache lacks it."""
    if checkpoint.startswith(HUB):
        return _from_hub(checkpoint)
    path = Path(checkpoint).expanduser()
    if not path.is_dir():
        if not path.is_file():
            raise FileNotFoundError(f'There are no weights at {path}. Check the path.')
        return path
    files = [file for file in path.iterdir() if file.suffix.lower() == '.safetensors']
    if path / WEIGHTS_FILE in files:
        return path / WEIGHTS_FILE
    if len(files) != 1:
        raise FileNotFoundError(
            f'{path} has no {WEIGHTS_FILE}, and {len(files)} other safetensors files. Name the one '
            'file that holds all the weights.'
        )
    return files[0]


def _from_hub(checkpoint: str) -> Path:
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    parts = _HUB_NAME.fullmatch(checkpoint)
    if parts is None:
        raise ScribbleError(
            f'{checkpoint!r} names no weights on the hub. Write hf://OWNER/NAME, and after it if '
            'need be @REVISION or /FILE.safetensors.'
        )
    repository, revision, file = parts['repository'], parts['revision'], parts['file']
    file = file or WEIGHTS_FILE
    # The cache is asked first, so that a run neither waits for the hub nor changes along with it.
    cached = try_to_load_from_cache(repository, file, revision=revision)
    if isinstance(cached, str):
        return Path(cached)
    try:
        path = hf_hub_download(repository, file, revision=revision)
    except Exception as error:  # the client's errors depend on its version and its HTTP library
        address = f'https://huggingface.co/{repository}/resolve/{revision or "main"}/{file}'
        raise FileNotFoundError(
            f'{checkpoint} is not cached and cannot be downloaded ({type(error).__name__}). Check '
            f'the name, or fetch {address} on another machine, put it in any folder here, and '
            f'write that folder in the config in place of {checkpoint}.'
        ) from error
    with contextlib.suppress(Exception):  # it only serves to check a ViT's number of heads
        hf_hub_download(repository, SETTINGS_FILE, revision=revision)
    return Path(path)


def load_from_safetensors(checkpoint: str, map_location: Any = None) -> dict:
    """The weights under mmseg's names. They stay on the CPU, as loading copies them anyway."""
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    path = weights_file(checkpoint)
    try:
        return in_mmseg_names(load_file(str(path)))
    except SafetensorError as error:
        raise ScribbleError(
            f'{path} is not a whole safetensors file ({error}). Delete it and download it again.'
        ) from error
    except ValueError as error:
        raise ScribbleError(
            f'{checkpoint} cannot be loaded: {error}. Name other weights.'
        ) from error


def load_from_path(checkpoint: str, map_location: Any = None) -> dict:
    load = load_from_safetensors if is_safetensors(checkpoint) else load_from_local
    return load(checkpoint, map_location)


def install() -> None:
    CheckpointLoader.register_scheme(HUB, load_from_safetensors, force=True)
    # mmengine picks a loader by the name alone, which cannot tell a folder from a file.
    CheckpointLoader.register_scheme('', load_from_path, force=True)
