"""The warm-up across a resume."""

import pytest
import torch
from cases import tiny_config
from mmengine.logging import MessageHub
from runners import bare_runner

from mmseg_softsl.models.losses.warmup import Schedule


def strengths(schedule, iterations, run):
    hub, values = MessageHub.get_current_instance(), []
    for iteration in iterations:
        hub.update_info_dict(dict(iter=iteration, max_iters=run))
        values.append(schedule.strength())
    return values


@pytest.mark.parametrize(
    'stopped_at, run, expected',
    [
        (1, 16, [0, 0, 0, 0.125]),  # still warming up, so the fractions are of the new run
        (3, 16, [0.5, 0.75, 1, 1]),  # the ramp goes on as it began
        (7, 160, [1, 1, 1, 1]),
        (3, 4, [1]),
    ],
)
def test_the_strength_never_falls_on_a_resume(stopped_at, run, expected):
    before = strengths(Schedule(0.25, 0.5), range(stopped_at), 8)
    assert before == [0, 0, 0.25, 0.5, 0.75, 1, 1][:stopped_at]
    assert strengths(Schedule(0.25, 0.5), range(stopped_at, run)[:4], run) == expected


def test_a_warm_up_that_the_user_changes_takes_effect():
    assert strengths(Schedule(0.25, 0), [4], 8) == [1]
    assert strengths(Schedule(0.5, 0), [7, 8], 16) == [0, 1]


def test_a_longer_schedule_does_not_return_to_the_warm_up(generated, tmp_path):
    def self_labelled(iters, **resuming):
        config = tiny_config(generated, iters, warmup=0.5, ramp=0, solver=dict(backend='torch'))
        runner = bare_runner(config, tmp_path / str(iters), **resuming)
        runner.train()
        return (runner.message_hub.get_scalar('train/decode.coupling').data[0] > 0).tolist()

    assert self_labelled(2) == [False, True]
    path = str(tmp_path / '2/iter_2.pth')
    assert self_labelled(6, resume=True, load_from=path) == [False] + [True] * 5

    as_of_0_1 = torch.load(path, weights_only=False)
    for part in 'runtime_info', 'resumed_keys':
        del as_of_0_1['message_hub'][part]['softsl_warmed_up']
    torch.save(as_of_0_1, path)
    assert self_labelled(7, resume=True, load_from=path) == [False] + [True] * 6
