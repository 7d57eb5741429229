"""`softsl train`, once mmseg's script has parsed its arguments."""

from __future__ import annotations

import argparse
import sys
from typing import Callable

from mmengine.dist import is_main_process
from prettytable import PrettyTable
from torch import distributed

from ..apis.training import TrainResult, train

_CARRY_ON = '--carry-on'
_HELP = f"""  {_CARRY_ON}            start from the last weights in the work_dir, and train a
                        short further round on the labels as they are now"""


def parse_args(stock: Callable[[], argparse.Namespace]) -> argparse.Namespace:
    """mmseg's flags, which its function reads from `sys.argv`, and our own."""
    carry_on = _CARRY_ON in sys.argv
    sys.argv = [word for word in sys.argv if word != _CARRY_ON]
    try:
        return argparse.Namespace(**vars(stock()), carry_on=carry_on)
    except SystemExit as stop:
        if not stop.code:  # it has printed its help
            print(_HELP)
        raise


def _print_result(result: TrainResult) -> None:
    if result.first_iteration == result.iterations:
        print(
            f'Nothing is left to train: {result.checkpoint} has {result.iterations} iterations. To '
            f'learn from new labels, pass {_CARRY_ON} in place of --resume. To train longer, add '
            '--cfg-options train_cfg.max_iters=N with a larger N.'
        )
        return
    print(f'Trained to iteration {result.iterations}.')
    if result.areas:
        table = PrettyTable(['class', 'after the warm-up', 'at the end'], align='r')
        for name, area in result.areas.items():
            table.add_row([name, *('-' if share is None else f'{share:.2%}' for share in area)])
        print("Each class's predicted share of the training images' area:", table, sep='\n')
    for warning in result.warnings:
        print('Warning:', warning)
    if result.scores:
        print('Validation:', ', '.join(f'{name} {each:g}' for name, each in result.scores.items()))
    if result.best_checkpoint:
        print('Best checkpoint:', result.best_checkpoint)
    if result.checkpoint:
        print('Checkpoint:', result.checkpoint)


def run(args: argparse.Namespace) -> int:
    options = {name: getattr(args, name) for name in ('resume', 'amp', 'cfg_options', 'launcher')}
    carry_on = getattr(args, 'carry_on', False)
    result = train(args.config, args.work_dir, verbose=True, carry_on=carry_on, **options)
    if is_main_process():
        _print_result(result)
    if args.launcher != 'none' and distributed.is_initialized():
        # A process that exits while gloo's threads still run can abort, after a good run.
        distributed.barrier()
        distributed.destroy_process_group()
    return 0
