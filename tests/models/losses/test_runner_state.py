"""The loss's running state under a real Runner."""

import pytest
import torch
from cases import batch_of, noise, step, tiny_config, tiny_model
from mmengine.hooks import Hook
from mmseg.registry import MODELS
from runners import bare_runner

from mmseg_softsl.data import textures
from mmseg_softsl.models.losses.runner_state import area_shares


class SameBatches(Hook):
    """mmengine restores neither the data's order nor the random state, so both follow the step."""

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        torch.manual_seed(runner.iter)
        _, labels, images = noise(2, 4, 64, 64, seed=runner.iter)
        data_batch.update(batch_of((10 * images).byte(), labels))


def test_the_state_resumes_exactly_and_stays_out_of_the_weights(generated, tmp_path, monkeypatch):
    lines = []
    monkeypatch.setattr(
        'mmseg_softsl.models.losses.scribble_loss.print_log', lambda line, _: lines.append(line)
    )
    config = tiny_config(generated, 11, warmup=5)
    config.default_hooks.checkpoint.update(interval=2, max_keep_ckpts=-1)

    def train(name, **resuming):
        runner = bare_runner(config, tmp_path / name, custom_hooks=[SameBatches()], **resuming)
        runner.train()
        return area_shares(runner.message_hub), torch.load(tmp_path / name / 'iter_11.pth')

    shares, whole = train('whole')
    assert sum(shares.after_warmup) == pytest.approx(1) == sum(shares.latest)
    assert len(lines) == 2 and f'end of training: {textures.CLASSES[0]}: ' in lines[1]
    state = whole['message_hub']['runtime_info']['softsl_state']
    assert state['decode_head.loss_decode']['areas_count'] == 2

    for stop in 4, 10:  # each falls between two values of a mean
        found, resumed = train(
            str(stop), resume=True, load_from=f'{tmp_path}/whole/iter_{stop}.pth'
        )
        assert found == shares and lines[-1] == lines[1]
        other = resumed['message_hub']['runtime_info']['softsl_state']
        torch.testing.assert_close(other, state, rtol=0, atol=0)

    config.model.decode_head.loss_decode = dict(type='CrossEntropyLoss')
    assert set(MODELS.build(config.model).state_dict()) == set(whole['state_dict'])


def test_an_ignore_index_that_differs_from_the_head_s_is_refused():
    _, labels, images = noise(2, 4, 32, 32)
    step(tiny_model(ignore_index=255), batch_of(images, labels))
    with pytest.raises(ValueError, match='ignore_index=0, and its head 255'):
        step(tiny_model(ignore_index=0), batch_of(images, labels))
