"""Finding, reading and writing checkpoints, so that a run always has a whole one to resume from."""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import Any, Callable, Mapping

import torch
from mmengine.dist import is_main_process

from ..data.errors import ScribbleError, first_few
from ..data.writing import replacing


def non_finite(state: Mapping[str, Any]) -> list[str]:
    """The names of the tensors that hold a NaN or an infinity."""
    tensors = {name: each for name, each in state.items() if torch.is_tensor(each)}
    return [name for name, tensor in tensors.items() if not tensor.isfinite().all()]


def read_checkpoint(path: str | os.PathLike) -> dict:
    """A checkpoint's content, on the CPU. A damaged file and NaN weights are refused."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f'There is no checkpoint at {path}. Check the path.')
    with open(path, 'rb') as file:
        try:
            content = torch.load(file, map_location='cpu')
        except Exception as error:  # torch and pickle fail in many ways
            reason = re.split(r'\n|\. ', str(error).strip())[0] or type(error).__name__
            if 'Unsupported global' in str(error):
                fault = (
                    'it holds objects that torch does not load by default. If you trust the file, '
                    'set the environment variable TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD=1.'
                )
            else:
                fault = (
                    f'it is cut short, or is no checkpoint ({reason}). Copy it again, or use an '
                    'earlier checkpoint.'
                )
            raise ScribbleError(fault, path=path) from error
    if not isinstance(content, dict):
        raise ScribbleError('it holds no weights. Give a checkpoint of a training run.', path=path)
    state = content.get('state_dict', content)
    # An infinity can be meant, as in an attention mask.
    spoiled = [name for name in non_finite(state) if state[name].isnan().any()]
    if spoiled:
        raise ScribbleError(
            f'its weights are NaN ({first_few(spoiled, 2)}), so its training diverged. Use an '
            'earlier checkpoint, or train again with a lower learning rate.',
            path=path,
        )
    return content


def saved_checkpoints(folder: Path, work_dir: Path, template: str | None = None) -> list[Path]:
    """Those that `CheckpointHook` saved at its intervals, the latest first.

    mmengine's own record, the file `last_checkpoint`, holds an absolute path. That is wrong once
    the folder has been moved or copied, so only the name in it is used.

    Args:
        template: The hook's `filename_tmpl`, if it has one.
    """
    pattern = r'(?:iter|epoch)_(\d+)\.pth'
    if template:
        pattern = r'(\d+)'.join(map(re.escape, re.split(r'\{[^}]*\}', template)))
    last = ''
    with contextlib.suppress(OSError, ValueError):
        last = Path((work_dir / 'last_checkpoint').read_text().strip()).name
    matches = {path: re.fullmatch(pattern, path.name) for path in folder.glob('*')}
    steps = {path: list(map(int, match.groups())) for path, match in matches.items() if match}
    return sorted(steps, key=lambda path: (path.name == last, steps[path]), reverse=True)


def is_local(path: str | os.PathLike) -> bool:
    """Whether it is a plain path, and not one of mmengine's other backends such as s3://."""
    return '://' not in os.fspath(path)


def atomic(save: Callable) -> Callable:
    """A Runner's `save_checkpoint` that gives a file its name only once it is whole on the disk."""

    def save_whole(out_dir: str, filename: str, *args: Any, **kwargs: Any) -> None:
        if not (is_main_process() and is_local(out_dir)):
            return save(out_dir, filename, *args, **kwargs)
        with replacing(Path(out_dir, filename)) as partial:
            save(str(partial.parent), partial.name, *args, **kwargs)
            with open(partial, 'rb+') as file:
                os.fsync(file.fileno())

    return save_whole


class LateRemoval:
    """A `CheckpointHook`'s file backend, which puts off removing files until it is told to.

    The hook removes an old checkpoint before it saves the new one, so a save that fails would
    otherwise leave neither.
    """

    def __init__(self, backend: Any, folder: str) -> None:
        self._backend, self._folder = backend, Path(folder)
        self._outdated: set[str] = set()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backend, name)

    def remove(self, path: str) -> None:
        # A run that was copied, or resumed from another folder, still names the files there.
        if self._folder in Path(path).parents:
            self._outdated.add(path)

    def remove_outdated(self, in_use: set[str]) -> None:
        for path in self._outdated - in_use:
            self._backend.remove(path)
        self._outdated.clear()
