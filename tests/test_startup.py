"""What the command imports and prints before it gets to work."""

import os
import re
import subprocess
import sys
import threading
import time

import pytest
import torch
from cases import ROOT, noise, tiny_config
from mmengine.config import Config, utils
from mmengine.logging import MessageHub
from mmengine.runner import Runner
from yapf.yapflib import yapf_api

from mmseg_softsl import PseudoLabelSolver, compat
from mmseg_softsl.core import backends, compile_notice

HEAVY = {'torch', 'mmengine', 'mmcv', 'mmseg', 'numba'}
# What pip writes, but with the workers of macOS and Windows.
SCRIPT = """
import multiprocessing, sys
from softsl_launcher import main
if __name__ == '__main__':
    multiprocessing.set_start_method('spawn')
    sys.exit(main())
"""


def run(folder, *arguments):
    """Python's output, and each module that it or a worker imported, as often as it did."""
    path = os.pathsep.join([str(ROOT), str(folder)])
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=dict(os.environ, PYTHONPATH=path, PYTHONPROFILEIMPORTTIME='1'),
        capture_output=True,
        text=True,
    )
    errors = re.sub(r'import time:.*\n', '', done.stderr)
    assert done.returncode == 0, done.stdout + errors
    return done.stdout + errors, re.findall(r'import time:.*\| +(\S+)\n', done.stderr)


@pytest.mark.parametrize('program', [['softsl'], ['-m', 'mmseg_softsl']], ids=['script', 'module'])
@pytest.mark.parametrize('command', ['--help', 'convert', 'scribble'])
def test_commands_on_files_import_neither_torch_nor_mmseg(generated, tmp_path, program, command):
    (tmp_path / 'softsl').write_text(SCRIPT)
    files = [] if command == '--help' else [generated / 'masks/val', 'out', '--workers', 1]
    output, imported = run(tmp_path, *program, command, *files)
    assert 'mmseg_softsl' in imported and not HEAVY & set(imported)
    assert len(list(tmp_path.glob('out/*.png'))) == 6 if files else 'doctor' in output


def test_a_command_on_files_may_be_followed_by_quiet_training(generated, tmp_path):
    tiny_config(generated, iters=1, solver=dict(backend='torch')).dump(tmp_path / 'c.py')
    (tmp_path / 'softsl').write_text(f"""
import sys, softsl_launcher
sys.argv[1:] = ['convert', {str(generated / 'masks/val')!r}, 'out']
assert softsl_launcher.main() == 0 and 'torch' not in sys.modules
for sys.argv[1:] in ['check', {str(ROOT / 'configs/softsl/unet_textures_scribble.py')!r},
                     '--cfg-options', {f'train_dataloader.dataset.data_root={generated}'!r},
                     'train_dataloader.dataset.metainfo.classes=a,b,c,d'], ['train', 'c.py']:
    assert softsl_launcher.main() == 0
from mmseg_softsl import ScribbleLoss
""")
    output, _ = run(tmp_path, 'softsl')
    assert 'decode.loss_softsl' in output
    assert not [opening for opening in compat.NOISE if opening in output]


@pytest.mark.parametrize('program', [['-m', 'theirs.train'], ['softsl']], ids=['module', 'script'])
def test_any_other_program_registers_on_import(tmp_path, program):
    # Without mmcv, an attempt to register fails at once and says so.
    source = """
import sys
sys.modules['mmcv'] = None
try:
    import mmseg_softsl
except ImportError as error:
    print(error)
"""
    (tmp_path / 'theirs').mkdir()
    for name, text in {
        'softsl': source,
        'theirs/__init__.py': source,
        'theirs/train.py': '',
    }.items():
        (tmp_path / name).write_text(text)
    assert compat.NO_MMCV in run(tmp_path, *program, 'convert')[0]


def test_only_a_slow_first_call_says_that_it_compiles(monkeypatch, capsys):
    monkeypatch.setattr(compile_notice, '_begun', set())
    threads = threading.active_count()
    with compile_notice.compiling('a cached kernel'):
        pass
    monkeypatch.setattr(compile_notice, '_DELAY', 0)
    for _ in range(2):
        with compile_notice.compiling('a new kernel'):
            while threading.active_count() > threads:
                time.sleep(0.01)
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith('Compiling a new kernel.')


def test_without_numba_s_internals_the_portable_path_serves(monkeypatch):
    for name in [name for name in sys.modules if name.startswith('mmseg_softsl.core.kernels.')]:
        monkeypatch.delitem(sys.modules, name)
    pytest.importorskip('numba')
    monkeypatch.delattr('numba.core.registry.cpu_target')
    monkeypatch.setattr(backends, '_failed', set())
    backends._check.cache_clear()
    with pytest.warns(UserWarning, match='numba kernel is not usable.*cpu_target.*portable'):
        y = PseudoLabelSolver()(*noise())
    assert torch.equal(y, PseudoLabelSolver(backend='torch')(*noise()))


@pytest.mark.parametrize('private', [True, False])
def test_a_hub_is_found_without_becoming_current(monkeypatch, private):
    first, second = MessageHub.get_instance('first'), MessageHub.get_instance('second')
    if not private:
        names = 'check_instance_created', 'get_instance', 'get_current_instance'
        public = type('MessageHub', (), {name: getattr(MessageHub, name) for name in names})
        monkeypatch.setattr('mmengine.logging.MessageHub', public)
    assert compat.hub_named('first') is first
    assert compat.hub_named('third') is None and compat.hub_named(None) is None
    assert MessageHub.get_current_instance() is second


@pytest.mark.parametrize(
    'text, lazy',
    [
        ('from mmengine.config import read_base\nwith read_base():\n    from .a import *', True),
        ('from mmseg.models import FCNHead\nhead = dict(type=FCNHead)', True),
        ("_base_ = 'a.py'\nimport os", False),
        ("head = dict(type='FCNHead')", False),
    ],
)
def test_a_config_s_style_is_told_as_mmengine_tells_it(monkeypatch, tmp_path, text, lazy):
    path = tmp_path / 'c.py'
    path.write_text(text)
    assert compat.is_lazy_config(path) is lazy
    monkeypatch.delattr(Config, '_is_lazy_import')
    assert compat.is_lazy_config(path) is lazy


def test_a_stock_base_is_found_where_mmengine_finds_it_but_without_a_search(monkeypatch, tmp_path):
    path = tmp_path / 'c.py'
    path.write_text("_base_ = 'mmseg::fcn/fcn_r50-d8_4xb2-40k_cityscapes-512x1024.py'")
    with monkeypatch.context() as patch:
        patch.delattr('mmengine.config.utils._get_cfg_metainfo')
        quick = Config.fromfile(path)
    monkeypatch.setattr(
        'mmengine.config.config._get_external_cfg_path', utils._get_external_cfg_path
    )
    assert quick.to_dict() == Config.fromfile(path).to_dict()


def test_a_config_is_formatted_again_only_once_it_has_changed(monkeypatch):
    stock, calls = yapf_api.FormatTree, []
    monkeypatch.setattr(yapf_api, 'FormatTree', lambda *a, **k: calls.append(a) or stock(*a, **k))
    config = Config(dict(formatted=1))
    assert config.pretty_text == config.pretty_text == 'formatted = 1\n' and len(calls) == 1
    config.formatted = 2
    assert config.pretty_text == 'formatted = 2\n'


def test_runs_that_start_in_the_same_second_keep_their_own_logs(tmp_path, monkeypatch):
    monkeypatch.setattr(time, 'strftime', lambda *_: 'now')
    for name in 'first', 'second':
        runner = Runner(torch.nn.Identity(), str(tmp_path / name))
        assert not runner.message_hub.log_scalars
        runner.message_hub.update_scalar('loss', 1)
        runner.logger.info(f'the {name} run')
    logs = [path.read_text() for path in sorted(tmp_path.glob('*/now/now.log'))]
    assert [re.findall(r'the (\w+) run', log) for log in logs] == [['first'], ['second']]
