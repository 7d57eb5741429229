"""One experiment on any number of processes."""

import multiprocessing
from functools import partial

import pytest
import torch
from cases import tiny_config
from runners import bare_runner
from torch.nn.utils import parameters_to_vector

from mmseg_softsl import SharedBatchSampler, compat

REDUCTIONS = dict(sum=dict(reduction='sum'), capped=dict(max_ratio=3, caution=0), default={})


def train(config, folder, rank, processes, **options):
    torch.set_num_threads(1)
    if processes > 1:
        start = torch.distributed.init_process_group
        meeting = dict(init_method=f'file://{folder}/ranks', rank=rank, world_size=processes)
        torch.distributed.init_process_group = partial(start, **meeting)
        compat.start_cpu_ranks()
        options.update(launcher='pytorch')
    runner = bare_runner(config, folder, **options)
    runner._init_model_weights()
    before = parameters_to_vector(runner.model.parameters())
    runner._init_model_weights = lambda: None
    after = parameters_to_vector(runner.train().parameters())
    torch.save((after - before).detach(), f'{folder}/moved_{rank}.pt')


def moved(generated, folder, processes, reduction, pooled=True):
    """How two steps change the weights."""
    config = tiny_config(generated, iters=2, warmup=1, ramp=0, **reduction)
    config.model.decode_head.loss_decode.update(solver=dict(backend='torch'))
    # SyncBN needs a GPU, and each process crops and flips by its own random numbers.
    for part in config.model.backbone, config.model.decode_head:
        part.norm_cfg = dict(type='GN', num_groups=1)
    del config.train_dataloader.dataset.pipeline[2:-1]
    config.train_dataloader.update(batch_size=4, batch_sampler=dict(type='SharedBatchSampler'))
    config.optim_wrapper = dict(type='OptimWrapper', optimizer=dict(type='SGD', lr=0.01))
    hooks = dict(custom_hooks=[dict(type='PooledLossHook')] * pooled)
    folder.mkdir()
    fork = multiprocessing.get_context('fork')
    workers = [
        fork.Process(
            target=train, args=(config, folder, rank, processes), kwargs=hooks, daemon=True
        )
        for rank in range(processes)
    ]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(300)
    assert [worker.exitcode for worker in workers] == [0] * processes
    return torch.load(folder / 'moved_0.pt')


@pytest.mark.skipif(torch.cuda.is_available(), reason='CUDA does not survive a fork')
@pytest.mark.parametrize('reduction', REDUCTIONS.values(), ids=REDUCTIONS)
def test_one_two_and_four_processes_take_the_same_steps(
    generated, tmp_path, monkeypatch, reduction
):
    monkeypatch.setenv('LOCAL_RANK', '0')
    alone = moved(generated, tmp_path / '1', 1, reduction)

    def error(*arguments):
        return (
            moved(generated, tmp_path / str(len(list(tmp_path.iterdir())) + 1), *arguments) - alone
        ).norm() / alone.norm()

    assert error(2, reduction) < 1e-3 and error(4, reduction) < 1e-3
    assert error(2, reduction, False) > 1e-2


def test_a_batch_that_cannot_be_shared_stops_the_run(monkeypatch):
    monkeypatch.setattr('mmengine.dist.get_world_size', lambda: 8)
    with pytest.raises(ValueError, match='numbers: 1, 2, 3, 4, 6, 12. .*batch_sampler=None'):
        SharedBatchSampler(range(24), 12)
