"""Loading the config that a job is given."""

from __future__ import annotations

import copy
import os
import traceback
from typing import TYPE_CHECKING, Any

from ..locations import find_config

if TYPE_CHECKING:
    from mmengine.config import Config


def load_config(config: Any, cfg_options: dict | None = None) -> Config:
    """A config of the caller's own to change, with its registry scope made the default.

    Args:
        config: A file, a `mmseg::` name, the name of a shipped config, or a `Config` or dict.
        cfg_options: Settings to override, such as `{'train_cfg.max_iters': 100}`.
    """
    from mmengine.config import Config
    from mmengine.registry import init_default_scope

    if isinstance(config, (str, os.PathLike)):
        path = find_config(os.fspath(config))
        try:
            config = Config.fromfile(path)
        except ImportError as error:
            raise ImportError(f'{path}: {_import_fault(error)}') from error
    else:
        config = copy.deepcopy(config if isinstance(config, Config) else Config(config))
    config.merge_from_dict(cfg_options or {})
    init_default_scope(config.get('default_scope') or 'mmseg')
    return config


def _import_fault(error: BaseException) -> str:
    """mmengine blames the search path for any import that fails within `custom_imports`."""
    while isinstance(error.__cause__ or error.__context__, ImportError):
        error = error.__cause__ or error.__context__  # type: ignore[assignment]
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.name == '<module>']
    if frames:
        return f'an import fails in {frames[-1].filename}, line {frames[-1].lineno}: {error}'
    return f'an import fails: {error}. Install the module, or add its folder to PYTHONPATH.'
