"""`--amp` without a GPU."""

import sys
from pathlib import Path

import pytest
import torch
from cases import tiny_config
from mmseg.models import BaseSegmentor

from mmseg_softsl import CpuAmpOptimWrapper
from mmseg_softsl.cli import main
from mmseg_softsl.engine import amp

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="a GPU has mmengine's wrapper")


def wrapper_of(model, **options):
    return CpuAmpOptimWrapper(optimizer=torch.optim.SGD(model.parameters(), 0.1), **options)


def test_the_flag_trains_in_bfloat16(generated, tmp_path, monkeypatch):
    monkeypatch.setattr(amp, 'has_bfloat16', lambda: True)
    monkeypatch.setattr(sys, 'argv', sys.argv)
    seen, loss = [], BaseSegmentor.forward

    def forward(self, inputs, data_samples, mode):
        if mode == 'loss':
            seen.append(self.extract_feat(inputs)[-1].dtype)
        return loss(self, inputs, data_samples, mode)

    monkeypatch.setattr(BaseSegmentor, 'forward', forward)
    tiny_config(generated, 2).dump(tmp_path / 'tiny.py')
    assert main(['train', str(tmp_path / 'tiny.py'), '--amp', '--work-dir', str(tmp_path)]) == 0
    assert seen == [torch.bfloat16] * 2


@pytest.mark.parametrize(
    'native, dtype, expected',
    [
        (True, 'float16', torch.bfloat16),
        (True, torch.float32, torch.float32),
        (False, 'bfloat16', torch.float32),
    ],
)
def test_bfloat16_is_used_only_if_native_and_wanted(native, dtype, expected, monkeypatch):
    monkeypatch.setattr(amp, 'has_bfloat16', lambda: native)
    model = torch.nn.Linear(2, 2)
    with wrapper_of(model, dtype=dtype).optim_context(model):
        assert model(torch.ones(1, 2)).dtype == expected


@pytest.mark.skipif(not Path('/proc/cpuinfo').exists(), reason='Linux lists the features')
def test_the_processor_s_features_are_those_that_linux_lists():
    flags = set(Path('/proc/cpuinfo').read_text().split())
    assert amp.has_bfloat16() == bool(flags & {'avx512_bf16', 'amx_bf16'})


def test_a_run_from_a_gpu_resumes():
    wrapper = wrapper_of(torch.nn.Linear(2, 2))
    state = dict(wrapper.state_dict(), loss_scaler=dict(scale=65536.0))
    state['param_groups'][0]['lr'] = 0.5
    wrapper.load_state_dict(state)
    assert wrapper.get_lr()['lr'] == [0.5]


def test_an_unknown_dtype_is_refused():
    with pytest.raises(ValueError, match="dtype 'bf16'"):
        wrapper_of(torch.nn.Linear(2, 2), dtype='bf16')
