"""Cures for other packages' faults, each beside its symptom, and guards on their private parts.

Nothing heavy is imported at the top, so that commands which only touch files start at once.
"""

from __future__ import annotations

import contextlib
import importlib.util
import io
import keyword
import logging
import math
import pickle
import re
import sys
import warnings
from functools import lru_cache, wraps
from importlib import metadata
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Callable, Iterator, NoReturn

if TYPE_CHECKING:
    from mmengine.logging import MessageHub

NO_MMCV = (
    'mmseg_softsl needs mmcv, and none is installed. Run `pip install "mmcv-lite>=2.0.0,<2.2"` '
    '(the extra [lite]), or `mim install "mmcv<2.2"` for the compiled ops. Install only one.'
)

# How the warnings begin that mmseg and its libraries cause by themselves, whatever the config says.
NOISE = (
    'pkg_resources is deprecated as an API',
    '``build_loss`` would be deprecated soon',
    'Use same attn_mask in all attentions',
    '`torch.cuda.amp.autocast(args...)` is deprecated',
    'The shape of value will convert from',  # by mmseg's `--tta`
    'The draw is False, it means that the hook for visualization will not take effect',
    'For binary segmentation, we suggest using',  # two classes are as good as one logit
)
_LOG_NOISE = (
    '"FileClient" will be deprecated',
    '"HardDiskBackend" is the alias of',
    'The prefix is not set in metric class',
)
# Quotes, backslashes and braces, control characters, and the bytes of a name that is not UTF-8.
_UNSAFE_IN_STRING = r"""["'\\{\x00-\x1f\udc80-\udcff]"""


def silence_noise() -> None:
    """Symptom: warnings that nobody can act on bury those that matter. For commands and tests."""
    for opening in NOISE:
        warnings.filterwarnings('ignore', re.escape(opening))


@contextlib.contextmanager
def without_noise() -> Iterator[None]:
    """`silence_noise` for one job that is called from Python. The caller's filters then return."""
    with warnings.catch_warnings():
        silence_noise()
        yield


def is_worth_logging(record: logging.LogRecord) -> bool:
    """A filter against the warnings that mmengine logs in every run."""
    return not record.getMessage().startswith(_LOG_NOISE)


class MissingOps(ModuleType):
    """Symptom: `No module named 'mmcv._ext'` on importing mmseg.models beside mmcv-lite."""

    def __getattr__(self, name: str) -> Callable[..., NoReturn]:
        if name.startswith('__'):
            raise AttributeError(name)

        def missing(*args: Any, **kwargs: Any) -> NoReturn:
            raise RuntimeError(
                f'This model calls the compiled mmcv op {name!r}, which mmcv-lite lacks. '
                'Run `pip uninstall mmcv-lite`, then `mim install "mmcv<2.2"`.'
            )

        return missing


def stand_in_for_ops() -> None:
    """The one cure that must precede `import mmseg.models`. It imports nothing."""
    mmcv = importlib.util.find_spec('mmcv')
    if mmcv is None:
        raise ImportError(NO_MMCV)
    folders = mmcv.submodule_search_locations
    if 'mmcv._ext' not in sys.modules and PathFinder.find_spec('mmcv._ext', folders) is None:
        module = sys.modules['mmcv._ext'] = MissingOps('mmcv._ext')
        module.__spec__ = ModuleSpec('mmcv._ext', loader=None)  # no loader: still "not full mmcv"


def _import_mmseg() -> None:
    """Symptom: mmseg asks for `mmcv>=2.0.0rc4` when the fault is an mmcv that is too new."""
    try:
        import mmseg  # noqa: F401
    except AssertionError as error:
        raise ImportError(
            f'mmseg refuses this install ({error}) mmseg 1.2 needs mmcv or mmcv-lite from 2.0 and '
            'below 2.2, and mmengine below 1.0: reinstall yours as "mmcv<2.2" or "mmcv-lite<2.2".'
        ) from error


def _find_bases_in_a_fork() -> None:
    """Symptom: under the onedl fork, `mmseg::` fails with "mmsegmentation is not installed"."""
    from mmengine.config.utils import MODULE2PACKAGE

    try:
        metadata.version(MODULE2PACKAGE['mmseg'])
    except metadata.PackageNotFoundError:
        MODULE2PACKAGE['mmseg'] = 'mmseg'  # mmengine then looks for the module instead


def _find_bases_quickly() -> None:
    """Symptom: each `mmseg::` base is slow to load, as mmengine first parses every metafile."""
    from mmengine.config import config

    search = getattr(config, '_get_external_cfg_path', None)
    if search is None:
        return

    @wraps(search)
    def find(package_path: str, cfg_file: str, *args: Any, **kwargs: Any) -> str:
        # The search ends at this very file, unless the name is a model's, which has no ending.
        path = Path(package_path, '.mim', 'configs', cfg_file)
        return str(path) if path.is_file() else search(package_path, cfg_file, *args, **kwargs)

    config._get_external_cfg_path = find


def _paste_paths_as_text() -> None:
    """Symptom: `"{{ fileDirname }}"` fails in a folder such as `12" wafers`, or names another."""
    from mmengine.config import Config

    stock = getattr(Config, '_substitute_predefined_vars', None)
    if stock is None:
        return

    def escape(found: re.Match) -> str:
        return f'\\U{ord(found[0]):08x}'  # which means the same between any quotes

    def substitute(filename: str, temp_config_name: str) -> None:
        path = Path(filename)
        if path.suffix != '.py':
            return stock(filename, temp_config_name)
        values = dict(
            fileDirname=path.parent.as_posix(),
            fileBasename=path.name,
            fileBasenameNoExtension=path.stem,
            fileExtname=path.suffix,
        )
        text = re.sub(
            rf'\{{\{{\s*({"|".join(values)})\s*\}}\}}',
            lambda found: re.sub(_UNSAFE_IN_STRING, escape, values[found[1]]),
            path.read_text(encoding='utf-8'),
        )
        Path(temp_config_name).write_text(text, encoding='utf-8')

    Config._substitute_predefined_vars = staticmethod(substitute)


def _is_spoiled_by_dump(value: Any) -> bool:
    """Whether mmengine would write it as source that fails, or that reads back as another value."""
    if isinstance(value, dict):
        names = [key for key in value if isinstance(key, str)]
        if any(keyword.iskeyword(key) or not re.fullmatch(r'[\w .-]*', key, re.A) for key in names):
            return True
        value = list(value.values())
    if isinstance(value, (list, tuple)):
        return any(map(_is_spoiled_by_dump, value))
    if isinstance(value, float):
        return not math.isfinite(value)
    return isinstance(value, str) and '{{' in value


def _dump_text_as_text() -> None:
    """Symptom: in the config that a Runner saves, a class named `{{$HOME:x}}` is expanded."""
    from mmengine.config import Config

    from .utils.config_text import assignment

    stock = Config.pretty_text.fget

    def pretty_text(config: Any) -> str:
        settings = config.to_dict()
        if not _is_spoiled_by_dump(list(settings.values())):
            return stock(config)
        return ''.join(assignment(name, value) for name, value in settings.items())

    Config.pretty_text = property(pretty_text, doc=stock.__doc__)


def _format_config_once() -> None:
    """Symptom: yapf takes a second or more on a config, and again for each checkpoint."""
    from mmengine.config import config

    stock: Any = getattr(config, 'FormatCode', None)
    latest: dict[tuple, Any] = {}

    def format_code(text: str, **options: Any) -> Any:
        key = text, repr(options)
        if key not in latest:
            latest.clear()
            latest[key] = stock(text, **options)
        return latest[key]

    if stock:
        config.FormatCode = format_code


def _give_each_runner_a_log() -> None:
    """Symptom: two Runners of one config, built within a second, share a log and its scores."""
    from mmengine.logging import MessageHub, MMLogger
    from mmengine.runner import Runner

    stock = Runner.build_logger

    @wraps(stock)
    def build_logger(runner: Any, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(runner, 'logger'):  # it is being built, and its hub comes next
            for kind in MMLogger, MessageHub:
                getattr(kind, '_instance_dict', {}).pop(runner.experiment_name, None)
        return stock(runner, *args, **kwargs)

    Runner.build_logger = build_logger


def _keep_config_file() -> None:
    """Symptom: a Runner whose work_dir holds its config file writes its own dump over that file."""
    from mmengine.runner import Runner

    stock = Runner.dump_config

    @wraps(stock)
    def dump_config(runner: Any) -> None:
        source = runner.cfg.filename
        if not source or Path(source).parent.resolve() != Path(runner.work_dir).resolve():
            stock(runner)

    Runner.dump_config = dump_config


def _history_statistic(owner: object, name: str) -> Any:
    """All that a checkpoint needs of `getattr`, which would otherwise reach any code."""
    from mmengine.logging import HistoryBuffer

    if owner is not HistoryBuffer or name not in ('min', 'max', 'mean', 'current'):
        raise pickle.UnpicklingError(
            f'The checkpoint asks for {name!r} of {owner!r}, which is not allowed.'
        )
    return getattr(HistoryBuffer, name)


def _allow_checkpoint_types() -> None:
    """Symptom: from torch 2.6, resuming or testing fails with a `weights_only` error."""
    import numpy as np
    import torch

    if torch.__version__ < (2, 6):  # type: ignore[operator]
        return
    from mmengine.logging import HistoryBuffer

    allowed: list = [HistoryBuffer, np.ndarray, np.dtype, (_history_statistic, 'builtins.getattr')]
    allowed += {type(np.dtype(code)) for code in '?bhilqBHILQefd'}
    for function in np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]:
        # Either numpy 1 or numpy 2 may have written the file.
        name = function.__name__  # type: ignore[union-attr]
        allowed += [(function, f'numpy.{core}.multiarray.{name}') for core in ('core', '_core')]
    torch.serialization.add_safe_globals(allowed)


def _is_our_pipeline(steps: Any) -> bool:
    from .utils.configs import kind_of

    return any(kind_of(step) in ('LoadImage', 'ScaleIntensity', 'LoadScribbles') for step in steps)


def _for_paths_and_arrays(steps: list[dict]) -> Callable[[Any], dict]:
    """A test pipeline that takes what mmseg's inference functions take."""
    import numpy as np
    from mmengine.dataset import Compose

    from .data.errors import ScribbleError
    from .utils.configs import kind_of, without_labels

    first, *rest = without_labels(steps)
    if kind_of(first) == 'LoadImageFromFile':
        first = dict(first, type='InferencerLoader')
    pipeline = Compose([first, *rest])

    def run(image: Any) -> dict:
        key = 'img' if isinstance(image, np.ndarray) else 'img_path'
        try:
            return pipeline(dict(image) if isinstance(image, dict) else {key: image})
        except ScribbleError as error:
            if not any(option.name == 'slice' for option in error.options):
                raise
            raise ScribbleError(
                'it is a volume. `mmseg_softsl.predict` takes it whole. For one slice, give '
                'dict(img_path=…, slice=…).',
                path=error.path,
            ) from None

    return run


def _mend_inference_model() -> None:
    """Symptom: for an array, `inference_model` swaps `LoadImage` for mmseg's loader, for good."""
    from mmengine.dataset import pseudo_collate
    from mmseg.apis import inference

    stock = getattr(inference, '_preprare_data', None)
    if stock is None:
        return

    @wraps(stock)
    def prepare(imgs: Any, model: Any) -> tuple[Any, bool]:
        if not _is_our_pipeline(model.cfg.test_pipeline):
            return stock(imgs, model)
        pipeline = _for_paths_and_arrays(model.cfg.test_pipeline)
        listed = isinstance(imgs, (list, tuple))
        return pseudo_collate([pipeline(each) for each in (imgs if listed else [imgs])]), listed

    inference._preprare_data = prepare


def _mend_inferencer() -> None:
    """Symptom: `MMSegInferencer` needs a test set, and mmseg's loaders for images and labels."""
    import numpy as np
    from mmseg.apis import MMSegInferencer

    from .data.pictures import displayable
    from .utils.configs import inference_pipeline, kind_of, leaf_datasets

    stock_pipeline = getattr(MMSegInferencer, '_init_pipeline', None)
    stock_visualize = MMSegInferencer.visualize
    if stock_pipeline is None:
        return

    @wraps(stock_pipeline)
    def init_pipeline(self: Any, cfg: Any) -> Callable:
        loader = cfg.get('test_dataloader')
        if loader and not _is_our_pipeline(next(leaf_datasets(loader.dataset)).transforms):
            return stock_pipeline(self, cfg)
        steps = inference_pipeline(cfg)
        if kind_of(steps[0]) == 'LoadImage':
            self._softsl_load = _for_paths_and_arrays(steps[:1])
        return _for_paths_and_arrays(steps)

    @wraps(stock_visualize)
    def visualize(self: Any, inputs: list, *args: Any, **kwargs: Any) -> Any:
        load: Any = getattr(self, '_softsl_load', None)
        # Lazily, as mmseg reads none of them unless it draws.
        shown = load and (displayable(np.atleast_3d(load(each)['img'])) for each in inputs)
        return stock_visualize(self, shown or inputs, *args, **kwargs)

    MMSegInferencer._init_pipeline, MMSegInferencer.visualize = init_pipeline, visualize


def start_cpu_ranks() -> None:
    """Symptom: `--launcher pytorch` fails without a GPU, as mmengine asks for a CUDA device."""
    import torch
    from mmengine.model import MMDistributedDataParallel, revert_sync_batchnorm
    from mmengine.runner import runner

    def wrap(module: torch.nn.Module, device_ids: object, **options: Any) -> torch.nn.Module:
        return MMDistributedDataParallel(revert_sync_batchnorm(module), **options)

    torch.distributed.init_process_group('gloo')
    runner.MMDistributedDataParallel = wrap


@contextlib.contextmanager
def testing_with(hook: Any) -> Iterator[None]:
    """Symptom: mmseg's test.py builds and starts its Runner at once, so no hook can be added."""
    from mmengine.runner import Runner

    stock = Runner.test

    def test(runner: Any) -> dict:
        runner.register_hook(hook)
        return stock(runner)

    Runner.test = test
    try:
        yield
    finally:
        Runner.test = stock


def restart_data_workers(loop: Any) -> None:
    """Symptom: a hook's change to the dataset misses the workers, which the loop has forked."""
    if hasattr(loop, 'dataloader_iterator') and loop.dataloader.num_workers:
        loop.dataloader._iterator = None  # which holds persistent workers
        loop.dataloader_iterator = type(loop.dataloader_iterator)(loop.dataloader)


def mend_get_flops() -> None:
    """Symptom: mmseg's get_flops.py fails on any config: "input_shape" and "inputs" both set."""
    from mmengine import analysis

    count = analysis.get_model_complexity_info

    def count_inputs(model: Any, input_shape: Any, inputs: Any = None, **options: Any) -> dict:
        return count(model, input_shape if inputs is None else None, inputs, **options)

    analysis.get_model_complexity_info = count_inputs


def mend_browse_dataset() -> None:
    """Symptom: mmseg's browse_dataset.py fails on any config, as OpenCV refuses its image."""
    import numpy as np
    from mmseg.visualization import SegLocalVisualizer

    add = SegLocalVisualizer.add_datasample

    def add_contiguous(self: Any, name: str, image: np.ndarray, **options: Any) -> None:
        add(self, name, np.ascontiguousarray(image), **options)

    SegLocalVisualizer.add_datasample = add_contiguous


@contextlib.contextmanager
def quiet_onnx_export() -> Iterator[None]:
    """Symptom: torch prints a banner (2.0) or a failed export's graph, whatever `verbose` is."""
    import torch

    log = getattr(torch._C, '_jit_onnx_log', None)
    torch._C._jit_onnx_log = lambda *parts: None
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            yield
    finally:
        torch._C._jit_onnx_log = log  # type: ignore[assignment]


def not_compiled(function: Callable) -> Callable:
    """Symptom: torch.compile traces into kernels and run-time state, and recompiles each step."""
    import torch

    # The public `torch.compiler.disable` would import the whole compiler with this package.
    disable = getattr(torch, '_disable_dynamo', None)
    if disable is None:  # torch 2.0 has neither
        compiler = getattr(torch, 'compiler', None) or importlib.import_module('torch._dynamo')
        disable = compiler.disable
    return disable(function)


def hub_named(name: str | None) -> MessageHub | None:
    """That message hub, if it exists. `get_instance` would make it current for everybody."""
    from mmengine.logging import MessageHub

    hubs = getattr(MessageHub, '_instance_dict', None)
    if hubs is not None:
        return hubs.get(name)
    if name is None or not MessageHub.check_instance_created(name):
        return None
    current = MessageHub.get_current_instance().instance_name
    hub = MessageHub.get_instance(name)
    MessageHub.get_instance(current)
    return hub


def is_lazy_config(path: Path | str) -> bool:
    """Whether a config is in the `read_base()` style, which `_base_` cannot inherit."""
    from mmengine.config import Config

    if hasattr(Config, '_is_lazy_import'):
        return Config._is_lazy_import(str(path))
    first = re.search(rb'^(from|import|_base_)\b', Path(path).read_bytes(), re.MULTILINE)
    return first is not None and first[1] != b'_base_'


@lru_cache(maxsize=None)
def apply() -> None:
    stand_in_for_ops()
    _import_mmseg()
    _find_bases_in_a_fork()
    _find_bases_quickly()
    _paste_paths_as_text()
    _dump_text_as_text()
    _format_config_once()
    _give_each_runner_a_log()
    _keep_config_file()
    _allow_checkpoint_types()
    _mend_inference_model()
    _mend_inferencer()
