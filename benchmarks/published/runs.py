"""One run of the zoo: its config, its training, which resumes, and its scores."""

from __future__ import annotations

import json
import time
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import torch
from mmengine.config import Config
from mmengine.hooks import Hook
from mmengine.runner import Runner, find_latest_checkpoint

from mmseg_softsl.data.writing import write_atomically
from mmseg_softsl.locations import CONFIGS

DATASETS = dict(mscmrseg='MSCMRseg', acdc='ACDC')
METHODS = dict(softsl='scribble', scribble_ce='scribble-ce', full='full')  # their configs' endings
SEEDS = dict(softsl=(0, 1, 2), scribble_ce=(0,), full=(0,))
# How the configs' names begin, and the parts of each network. The benchmark trains the first.
NETWORKS = {'resnet18-fpn': ('ResNet-18', 'FPN'), 'lite0-unet': ('EfficientNet-Lite0', 'UNet')}
NETWORK = next(iter(NETWORKS))


def config_path(dataset: str, method: str, network: str = NETWORK) -> Path:
    return CONFIGS / 'zoo' / f'{network}_{dataset}_{METHODS[method]}.py'


# MSCMRseg's training scans come without full masks.
ZOO = [(d, m) for d in DATASETS for m in METHODS if (d, m) != ('mscmrseg', 'full')]


class Run(NamedTuple):
    dataset: str
    method: str
    seed: int


def configure(run: Run, data: Path, work: Path, options: dict) -> Config:
    """Its work dir is named by its settings, so that no run resumes from other ones."""
    config = Config.fromfile(config_path(run.dataset, run.method))
    config.merge_from_dict({**options, 'randomness.seed': run.seed})
    training = [config[key] for key in ('model', 'optim_wrapper', 'param_scheduler', 'train_cfg')]
    # The list's path is left out, as it is that of the checkout.
    dataset = dict(config.train_dataloader.dataset, ann_file=None)
    training.append(dict(config.train_dataloader, dataset=dataset))
    config.work_dir = str(work / f'{run.dataset}-{run.method}-{run.seed}-{_digest(training)}')
    for split in 'train', 'val', 'test':
        dataset = config[f'{split}_dataloader'].dataset
        if Path(dataset['data_root']).parts[0] == 'data':
            dataset['data_root'] = str(data.joinpath(*Path(dataset['data_root']).parts[1:]))
    return config


def _digest(settings: object) -> str:
    return f'{zlib.crc32(repr(settings).encode()):08x}'


class CpuTimeHook(Hook):
    """Keeps in each checkpoint the CPU time that led to it, over any interruptions."""

    def __init__(self) -> None:
        self.start, self.resumed = time.process_time(), None

    def after_load_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        self.resumed = checkpoint['meta']['cpu_seconds']

    def before_train_iter(self, runner: Runner, *args: Any, **kwargs: Any) -> None:
        # Not sooner, since mmengine first loads the finished iterations' batches again.
        if self.resumed is not None:
            self.start, self.resumed = time.process_time() - self.resumed, None

    def before_save_checkpoint(self, runner: Runner, checkpoint: dict) -> None:
        checkpoint['meta']['cpu_seconds'] = time.process_time() - self.start


def _runner(config: Config, **changes: Any) -> Runner:
    config = config.copy()
    unused = dict.fromkeys(['val_dataloader', 'val_evaluator', 'val_cfg'])
    # mmengine would hand every run the first one's visualizer, and with it that one's log file.
    visualizer = dict(config.visualizer, name=f'{config.work_dir}-{time.time()}')
    for key, value in dict(unused, visualizer=visualizer, **changes).items():
        config[key] = value
    return Runner.from_cfg(config)


def train(config: Config) -> Path:
    """The last checkpoint, after whatever is left of the training."""
    last = Path(config.work_dir, f'iter_{config.train_cfg.max_iters}.pth')
    # mmengine names a checkpoint as the latest only once it is written whole.
    if Path(find_latest_checkpoint(config.work_dir) or '').name != last.name:
        clock = CpuTimeHook()
        runner = _runner(config, resume=True)
        runner.register_hook(clock)
        runner.train()
    return last


def score(config: Config, checkpoint: Path, split: str, flips: bool) -> dict:
    """The columns of a row that are measured. They are kept beside the checkpoint."""
    loader, model = config[f'{split}_dataloader'], config.model
    if flips:  # as `tools/test.py --tta` does
        loader = dict(loader, dataset=dict(loader.dataset, pipeline=config.tta_pipeline))
        model = dict(config.tta_model, module=model)
    folder = checkpoint.parent / f'{split}-{_digest([loader, config.test_evaluator])}'
    if not (folder / 'row.json').exists():
        runner = _runner(
            config,
            model=model,
            test_dataloader=loader,
            test_evaluator=dict(config.test_evaluator, output_dir=str(folder)),
            load_from=str(checkpoint),
            work_dir=str(folder),
        )
        scores = runner.test()
        seconds = torch.load(checkpoint, 'cpu')['meta']['cpu_seconds']
        row = dict(
            dice=round(scores['Dice'] / 100, 4),
            dice_largest_component=round(scores['Dice_largest_component'] / 100, 4),
            cpu_minutes=round(seconds / 60, 1),
            hd95=scores.get('HD95', ''),
            hd95_largest_component=scores.get('HD95_largest_component', ''),
            iterations=config.train_cfg.max_iters,
            split=split,
            flips=flips,
        )
        write_atomically(folder / 'row.json', json.dumps(row).encode())
    return json.loads((folder / 'row.json').read_text())
