"""A run keeps a whole, finite checkpoint whatever happens to it. Through the real Runner."""

import errno
import json
import shutil
from pathlib import Path

import pytest
import torch
from mmengine.config import Config
from mmengine.fileio import LocalBackend
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from mmseg_softsl.apis.training import train
from mmseg_softsl.cli import main
from mmseg_softsl.data import textures


@HOOKS.register_module(force=True)
class Mishap(Hook):
    def __init__(self, at, kind):
        self.at, self.kind = at, kind

    def after_train_iter(self, runner, **_):
        if runner.iter + 1 != self.at:
            return
        if self.kind == 'interrupt':
            raise KeyboardInterrupt
        runner.model.decode_head.conv_seg.weight.data[0] = torch.nan


@pytest.fixture(scope='module')
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp('tiny')
    textures.write_data_set(root, train=2, val=1, size=32, density=0.1)
    return root


@pytest.fixture
def config(data, tmp_path, monkeypatch):
    """With mmseg's own loss and no import of ours, as any config may be."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr('sys.argv', ['softsl'])
    # Listing the machine's compilers and laying out the config take a second for each run.
    monkeypatch.setattr(Runner, '_log_env', lambda *_: None)
    monkeypatch.setattr('mmengine.config.config.FormatCode', lambda text, **_: (text, False))

    def loader(labels, split):
        steps = 'LoadImageFromFile', 'LoadScribbles', 'PackSegInputs'
        dataset = dict(
            type='ScribbleDataset',
            data_root=str(data),
            data_prefix=dict(img_path=f'images/{split}', seg_map_path=f'{labels}/{split}'),
            metainfo=dict(classes=list(textures.CLASSES)),
            pipeline=[dict(type=step) for step in steps],
        )
        sampler = 'InfiniteSampler' if split == 'train' else 'DefaultSampler'
        return dict(batch_size=1, dataset=dataset, sampler=dict(type=sampler))

    stages = {name: (1,) for name in ('strides', 'enc_num_convs', 'enc_dilations')}
    between = {name: () for name in ('dec_num_convs', 'downsamples', 'dec_dilations')}
    return Config(
        dict(
            default_scope='mmseg',
            model=dict(
                type='EncoderDecoder',
                data_preprocessor=dict(type='SegDataPreProcessor', size=(32, 32)),
                backbone=dict(type='UNet', base_channels=2, num_stages=1, **stages, **between),
                decode_head=dict(type='FCNHead', in_channels=2, channels=2, num_classes=4),
                test_cfg=dict(mode='whole'),
            ),
            train_dataloader=loader('scribbles', 'train'),
            train_cfg=dict(type='IterBasedTrainLoop', max_iters=4, val_interval=2),
            optim_wrapper=dict(optimizer=dict(type='SGD', lr=0.01, momentum=0.9)),
            param_scheduler=[dict(type='PolyLR', power=0.9, by_epoch=False)],
            default_hooks=dict(
                checkpoint=dict(
                    type='CheckpointHook', by_epoch=False, interval=2, max_keep_ckpts=1
                ),
                logger=dict(type='LoggerHook', interval=1, log_metric_by_epoch=False),
            ),
            log_processor=dict(by_epoch=False),
            randomness=dict(seed=0),
            validation=dict(
                val_dataloader=loader('masks', 'val'),
                val_cfg={},
                val_evaluator=dict(type='IoUMetric'),
            ),
        )
    )


@pytest.fixture(autouse=True)
def runs_within_a_second_stay_apart(monkeypatch):
    """mmengine names a run's logger, message hub and folder by the second in which it starts."""
    setup, count = Runner.setup_env, iter(range(100))

    def setup_env(runner, settings):
        setup(runner, settings)
        runner._timestamp += f'_{next(count):02}_{Path.cwd().name}'

    monkeypatch.setattr(Runner, 'setup_env', setup_env)


def softsl(config, command):
    config.dump('c.py')
    return main(command.split())


def files(folder='run'):
    return sorted(path.name for path in Path(folder).iterdir() if '.pth' in path.name)


def logged(folder, key='lr'):
    """By iteration, in the folder's latest run."""
    lines = sorted(Path(folder).glob('*/vis_data/scalars.json'))[-1].read_text().splitlines()
    return {each['step']: each[key] for each in map(json.loads, lines) if key in each}


def one_line(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize('fault', [OSError(errno.ENOSPC, 'No space left'), KeyboardInterrupt()])
def test_a_save_that_fails_halfway_leaves_the_last_checkpoint(config, fault, monkeypatch, capsys):
    put = LocalBackend.put

    def put_half(backend, content, path):
        if 'iter_4' not in str(path):
            return put(backend, content, path)
        put(backend, content[: len(content) // 2], path)
        assert [name for name in files() if name[0] != '.'] == ['iter_2.pth']  # if killed now
        raise fault

    with monkeypatch.context() as patch:
        patch.setattr(LocalBackend, 'put', put_half)
        status = softsl(config, 'train c.py --work-dir run')
    full = isinstance(fault, OSError)
    assert status == (1 if full else 130) and files() == ['iter_2.pth']
    assert ('iter_4.pth: it cannot be written' if full else 'interrupted') in one_line(capsys)

    Path('run/.iter_4.pth.123.part').write_bytes(b'left by a process that was killed')
    Path('run/last_checkpoint').write_text('')  # as a full disk leaves it
    result = train(config, 'run', resume=True)
    assert (result.first_iteration, result.iterations, files()) == (2, 4, ['iter_4.pth'])


def test_a_finished_run_is_kept_and_says_so(config, capsys):
    result = train(config, 'run')
    assert capsys.readouterr().out == '' and result.checkpoint == Path('run/iter_4.pth').absolute()
    before = result.checkpoint.read_bytes()
    assert softsl(config, 'train c.py --work-dir run') == 1
    assert 'Pass --resume to go on' in one_line(capsys)
    with pytest.raises(FileExistsError, match='resume=True'):
        train(config, 'run')
    assert softsl(config, 'train c.py --work-dir run --resume') == 0
    assert 'Nothing is left to train' in capsys.readouterr().out
    assert result.checkpoint.read_bytes() == before


WARM_UP = dict(type='LinearLR', start_factor=0.1, end=2, by_epoch=False)


@pytest.mark.parametrize(
    'schedule',
    [
        lambda n: [dict(type='PolyLR', by_epoch=False)],
        lambda n: [WARM_UP, dict(type='PolyLR', begin=2, end=n, by_epoch=False)],
        lambda n: dict(type='CosineAnnealingLR', T_max=n, by_epoch=False),
    ],
)
def test_a_longer_run_resumes_on_the_schedule_of_its_length(config, schedule, capsys):
    config.param_scheduler = schedule(9)
    train(config, 'whole', cfg_options={'train_cfg.max_iters': 9})
    config.param_scheduler = schedule(4)
    train(config, 'run')
    train(config, 'run', resume=True, cfg_options={'train_cfg.max_iters': 6})
    train(config, 'run', resume=True, cfg_options={'train_cfg.max_iters': 9})
    expected = {step: rate for step, rate in logged('whole').items() if step > 6}
    assert logged('run') == pytest.approx(expected) and expected[7] > 0
    assert f'at a learning rate of {expected[7]:.3g}' in capsys.readouterr().err


def test_a_run_by_epochs_resumes_longer_too(config):
    config.train_cfg = dict(type='EpochBasedTrainLoop', max_epochs=4)
    config.train_dataloader.sampler.type = 'DefaultSampler'
    config.param_scheduler = [WARM_UP, dict(type='PolyLR')]
    config.default_hooks.checkpoint.by_epoch = True
    train(config, 'whole')
    train(config, 'run', cfg_options={'train_cfg.max_epochs': 2})
    assert train(config, 'run', resume=True).checkpoint.name == 'epoch_4.pth'
    assert logged('run') == pytest.approx({n: logged('whole')[n] for n in range(5, 9)})


@pytest.mark.parametrize('at', [3, 4])  # the next loss shows it, or only the save
def test_weights_that_become_nan_stop_the_run(config, at, capsys):
    config.train_cfg.max_iters, config.default_hooks.checkpoint.max_keep_ckpts = 40, 1
    config.default_hooks.checkpoint.interval = 2 if at == 4 else 30
    config.custom_hooks = [dict(type='Mishap', at=at, kind='nan')]
    assert softsl(config, 'train c.py --work-dir run') == 1
    line = one_line(capsys)
    assert 'NaN or infinite at iteration 4' in line
    assert files() == (['iter_2.pth'] if at == 4 else []) and ('iter_2.pth' in line) == (at == 4)


def test_a_damaged_checkpoint_is_passed_over_or_named(config, capsys):
    config.default_hooks.checkpoint.max_keep_ckpts = 2
    config.update({f'test{key[3:]}': each for key, each in config.validation.items()})
    last = train(config, 'run').checkpoint
    spoiled = torch.load(last)
    spoiled['state_dict']['decode_head.conv_seg.bias'][0] = torch.nan
    torch.save(spoiled, 'nan.pth')
    last.write_bytes(last.read_bytes()[:2000])
    capsys.readouterr()
    for path, fault in (last, 'it is cut short'), ('nan.pth', 'its weights are NaN'):
        for command in f'test c.py {path}', f'train c.py --cfg-options load_from={path}':
            assert softsl(config, command) == 1 and f'{path}: {fault}' in one_line(capsys)
    assert train(config, 'run', resume=True).first_iteration == 2
    for path in Path('run').glob('*.pth'):
        path.write_bytes(b'')
    capsys.readouterr()
    assert softsl(config, 'train c.py --work-dir run --resume') == 1
    assert 'iter_4.pth: it is cut short' in one_line(capsys)


def test_a_copied_run_resumes_its_own_checkpoint_and_not_the_pretrained_weights(config):
    torch.save({}, 'pretrained.pth')
    config.merge_from_dict({'default_hooks.checkpoint.save_best': 'Dice', **config.validation})
    config.load_from = 'pretrained.pth'
    config.custom_hooks = [dict(type='Mishap', at=3, kind='interrupt')]
    with pytest.raises(KeyboardInterrupt):
        train(config, 'first', resume=True)
    shutil.copytree('first', 'run')
    Path('first/iter_2.pth').write_bytes(b'another run')
    result = train(config, 'run', resume=True, cfg_options=dict(custom_hooks=[]))
    assert result.first_iteration == 2 and result.best_checkpoint.parent.name == 'run'
    assert files('first') == ['best_Dice_iter_2.pth', 'iter_2.pth']


@pytest.mark.parametrize('metric, key', [('IoUMetric', 'mDice'), ('VolumeMetric', 'Dice')])
def test_the_best_dice_is_kept(config, metric, key):
    config.merge_from_dict({'default_hooks.checkpoint.save_best': 'Dice', **config.validation})
    config.val_evaluator.type = metric
    result = train(config, 'run')
    scores = logged('run', key)
    assert files() == [f'best_Dice_iter_{max(scores, key=scores.get)}.pth', 'iter_4.pth']
    assert result.best_checkpoint.name == files()[0]
    assert result.scores[key] == pytest.approx(scores[4])


def test_a_compiled_model_trains_as_a_plain_one(config):
    config.optim_wrapper = dict(
        optimizer=dict(type='AdamW', lr=0.01), paramwise_cfg=dict(bias_lr_mult=2)
    )
    config.train_cfg.max_iters = 2
    train(config, 'plain')
    train(config, 'run', cfg_options=dict(compile=dict(backend='eager')))  # which needs no C++
    assert logged('run', 'loss') == pytest.approx(logged('plain', 'loss'))


def test_a_config_in_the_work_dir_is_not_written_over(config):
    Path('c.py').write_text(f'# My notes.\n{config.pretty_text}')
    train('c.py', '.')
    assert Path('c.py').read_text().startswith('# My notes.')


def test_a_work_dir_that_cannot_be_made_is_named(config, capsys):
    assert softsl(config, 'train c.py --work-dir c.py/run') == 1
    assert 'c.py/run: it cannot be written' in one_line(capsys)


@pytest.mark.parametrize('folder', ['12" wafers', r'scans\new', "it's {{$HOME:x}}"])
def test_folders_and_names_stay_text(config, data, folder, monkeypatch):
    shutil.copytree(data, folder)
    names = ['{{$HOME:x}}', '{{ fileDirname }}', '{{_base_.model}}', "it's"]
    config.train_dataloader.dataset.update(data_root='HERE', metainfo=dict(classes=names))
    config.notes = {"it's": float('inf'), 'class': 1, 'µ': 2}
    Path(folder, 'c.py').write_text(config.pretty_text.replace("'HERE'", '"{{ fileDirname }}"'))
    result = train(Path(folder, 'c.py'), 'run')
    stored = torch.load(result.checkpoint)['meta']['cfg']
    for read in Config.fromfile('run/c.py'), Config.fromstring(stored, '.py'):
        dataset = read.train_dataloader.dataset
        assert dataset.metainfo.classes == names and read.notes == config.notes
        assert dataset.data_root == str(Path(folder).absolute())


@pytest.mark.parametrize('command', ['train', 'check', 'init --scribbles .'])
def test_the_cause_of_a_failed_custom_import_is_shown(config, command, monkeypatch, capsys):
    monkeypatch.syspath_prepend('.')
    Path('my_heads.py').write_text('\nimport a_library_that_is_missing')
    config.custom_imports = dict(imports=['my_heads'])
    assert softsl(config, f'{command} c.py') == 1
    assert "my_heads.py, line 2: No module named 'a_library_that_is_missing'" in one_line(capsys)
