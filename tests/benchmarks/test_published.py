"""The zoo's configs and benchmark, on tiny synthetic trees in the repositories' layouts."""

import csv
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import yaml
from cases import ROOT
from mmengine.config import Config
from mmengine.runner import Runner
from mmseg.registry import DATASETS

from benchmarks import results
from benchmarks.published import __main__ as command
from benchmarks.published import report, runs
from mmseg_softsl.cli import main
from mmseg_softsl.models.backbones.hub import hub_backbone

nibabel, h5py = pytest.importorskip('nibabel'), pytest.importorskip('h5py')

SPLITS = ROOT / 'configs/_base_/datasets/acdc_splits'
TINY = {
    'model.backbone.init_cfg': None,  # so that these tests need no network
    'train_cfg.max_iters': 2,
    'train_dataloader.batch_size': 2,
    'train_dataloader.dataset.pipeline.4.crop_size': 32,
    'default_hooks.checkpoint.interval': 1,
}
MASK = np.zeros((2, 24, 32), np.uint8)
MASK[:, 6:18, 4:28] = np.repeat([1, 2, 3], 8)
SCRIBBLES = np.where(np.arange(24)[:, None] == 12, MASK, 4).astype(np.uint8)
IMAGE = np.float32(MASK + np.random.default_rng(0).random(MASK.shape))


@pytest.fixture(scope='module')
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp('zoo') / 'data'
    placed = np.array([[0, 0.75, 0, 9], [0.75, 0, 0, 8], [0, 0, 5, 7], [0, 0, 0, 1]])
    for folder, ending, labels, affine in [
        ('train', 'scribble', SCRIBBLES, placed),
        ('val', 'manual', MASK, placed),
        ('TestSet', 'manual', MASK, np.diag([0.75, 0.75, 5, 1])),  # as subject43's
    ]:
        files = {'images/s_DE': (IMAGE, placed), f'labels/s_DE_{ending}': (labels, affine)}
        for name, (values, matrix) in files.items():
            path = root / f'CycleMix/MSCMR_dataset/{folder}/{name}.nii.gz'
            path.parent.mkdir(parents=True)
            nibabel.save(nibabel.Nifti1Image(values.transpose(1, 2, 0), matrix), path)
    folder = root / 'WSL4MIS/data/ACDC/ACDC_training_volumes'
    folder.mkdir(parents=True)
    listed = [name for path in SPLITS.glob('*.txt') for name in path.read_text().split()]
    for name in [*listed, 'patient002_frame01']:
        with h5py.File(folder / f'{name}.h5', 'w') as file:
            file.update(image=IMAGE, label=MASK, scribble=SCRIBBLES)
    return root


@pytest.fixture
def quick(monkeypatch):
    """A Runner spends seconds on describing the machine and on formatting its config."""
    monkeypatch.setattr(Runner, '_log_env', lambda *args: None)
    monkeypatch.setattr(Config, 'pretty_text', '')
    monkeypatch.setattr(sys, 'argv', sys.argv)


@pytest.mark.parametrize('dataset, method', runs.ZOO)
def test_each_config_trains_on_its_own_labels_and_loss(dataset, method, data, tmp_path):
    config = runs.configure(runs.Run(dataset, method, 0), data, tmp_path, {})
    ours, plain = dict(type='SoftSelfLabelingLoss', shrink=True), dict(type='ScribbleLoss')
    assert config.model.decode_head.loss_decode == (ours if method == 'softsl' else plain)
    options = dict(config.train_dataloader.dataset)
    options['pipeline'] = options['pipeline'][:3]
    expected = MASK if method == 'full' else np.where(SCRIBBLES == 4, 255, SCRIBBLES)
    assert np.array_equal(DATASETS.build(options)[0]['gt_seg_map'], expected[0])


def test_acdc_s_splits_share_no_patient(data, tmp_path):
    config, patients = runs.configure(runs.Run('acdc', 'softsl', 0), data, tmp_path, {}), []
    for split in 'train', 'val', 'test':
        dataset = DATASETS.build(config[f'{split}_dataloader'].dataset)
        paths = [dataset.get_data_info(n)['img_path'] for n in range(len(dataset))]
        patients.append({path.rpartition('patient')[2][:3] for path in paths})
    assert [len(each) for each in patients] == [35, 15, 15] and len(set.union(*patients)) == 65


def test_the_zoo_s_backbone_is_the_hub_s_resnet():
    model = Config.fromfile(runs.config_path('acdc', 'softsl')).model
    chosen, inputs = hub_backbone('resnet18', num_stages=3), model.data_preprocessor
    assert (model.backbone, inputs.mean, inputs.std) == chosen[:3]


@pytest.mark.parametrize('dataset, network', list(zip(runs.DATASETS, runs.NETWORKS)))
def test_mmseg_s_scripts_train_and_test(dataset, network, data, tmp_path, monkeypatch, quick):
    monkeypatch.chdir(data.parent)
    options = dict(TINY, **{f'{split}_dataloader.dataset.indices': 2 for split in ('val', 'test')})
    if network == 'lite0-unet':
        pytest.importorskip('efficientnet_lite_pytorch')
        del options['model.backbone.init_cfg']
    flags = [
        '--work-dir',
        str(tmp_path),
        '--cfg-options',
        *(f'{k}={v}' for k, v in options.items()),
    ]
    name = f'{network}_{dataset}_scribble'
    assert main(['train', name, *flags]) == 0
    assert main(['test', name, str(tmp_path / 'iter_2.pth'), '--out', str(tmp_path), *flags]) == 0
    rows = list(csv.DictReader((tmp_path / 'volume_scores.csv').read_text().splitlines()))
    assert len(rows) == 3 and ('HD95' in rows[0]) == (dataset == 'mscmrseg')


def test_the_benchmark_resumes_and_publishes_only_the_test_split(
    data, tmp_path, monkeypatch, quick
):
    pages = 'docs/zoo.md', 'configs/zoo/metafile.yaml'
    for page in pages:
        (tmp_path / page).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / page, tmp_path / page)
    monkeypatch.setattr(command, 'CHECKOUT', tmp_path)
    monkeypatch.setattr(command, 'configure', lambda *args: runs.configure(*args[:3], TINY))
    flags = ['--data', str(data), '--work-dir', str(tmp_path / 'work'), '--seeds', '5']
    flags += ['--datasets', 'mscmrseg', '--methods', 'scribble_ce']
    begun = []

    def interrupt_once(self, runner, *args, **kwargs):
        begun.append(runner.iter)
        if begun == [0, 1]:
            raise KeyboardInterrupt

    monkeypatch.setattr(runs.CpuTimeHook, 'after_train_iter', interrupt_once)
    with pytest.raises(KeyboardInterrupt):
        command.main(flags)
    (first,) = tmp_path.glob('work/*/iter_1.pth')
    checkpoint = torch.load(first)
    checkpoint['meta']['cpu_seconds'] = 6000
    torch.save(checkpoint, first)

    command.main(flags)
    assert [path.name for path in tmp_path.glob('benchmarks/results/*')] == ['published_val.csv']
    assert all((tmp_path / page).read_bytes() == (ROOT / page).read_bytes() for page in pages)
    assert not list(tmp_path.glob('work/*/test-*'))

    command.main([*flags, '--test'])
    assert begun == [0, 1, 1]
    (row,) = results.read_csv(tmp_path / 'benchmarks/results/published.csv')
    assert (row['dataset'], row['method'], row['seed']) == ('mscmrseg', 'scribble_ce', 5)
    assert 100 <= float(row['cpu_minutes']) < 101
    assert 'TestSet' in next(tmp_path.glob('work/*/test-*/volume_scores.csv')).read_text()
    assert f'**{float(row["dice"]):.3f}**' in (tmp_path / pages[0]).read_text('utf-8')
    models = yaml.safe_load((tmp_path / pages[1]).read_text())['Models']
    (scored,) = [model for model in models if 'Results' in model]
    assert scored['Name'] == 'resnet18-fpn_mscmrseg_scribble-ce'
    assert scored['Results'][0]['Metrics']['Dice'] == pytest.approx(100 * float(row['dice']))


def test_commands_that_finish_together_keep_each_other_s_rows(data, tmp_path, monkeypatch):
    config = runs.configure(runs.Run('acdc', 'softsl', 0), data, tmp_path, {})
    scores, merged = dict(dice=1, dice_largest_component=1, cpu_minutes=1), results.merged

    def slowly_merged(*args):
        rows = merged(*args)
        time.sleep(0.2)
        return rows

    monkeypatch.setattr(command, 'CHECKOUT', tmp_path)
    monkeypatch.setattr(command, 'configure', lambda *args: config)
    monkeypatch.setattr(command, 'train', lambda config: None)
    monkeypatch.setattr(command, 'score', lambda *args: scores)
    monkeypatch.setattr(results, 'merged', slowly_merged)
    flags = ['--work-dir', str(tmp_path), '--datasets', 'acdc', '--methods', 'softsl', '--seeds']
    with ThreadPoolExecutor() as pool:
        list(pool.map(command.main, [[*flags, seed] for seed in '01']))
    rows = results.read_csv(tmp_path / 'benchmarks/results/published_val.csv')
    assert [row['seed'] for row in rows] == [0, 1]


def test_other_settings_get_another_work_dir(tmp_path):
    def folder(data, **options):
        return runs.configure(runs.Run('acdc', 'softsl', 0), data, tmp_path, options).work_dir

    assert folder(tmp_path) == folder(ROOT) != folder(ROOT, **{'train_cfg.max_iters': 9})


@pytest.mark.parametrize(
    'flags, cure',
    [
        ('--test --cfg-options a=1', 'shipped settings alone'),
        ('--datasets mscmrseg --methods full', 'no full masks'),
        ('--methods full --data nowhere', 'Correct --data'),
    ],
)
def test_bad_flags_are_refused(flags, cure, capsys):
    with pytest.raises(SystemExit):
        command.main(flags.split())
    assert cure in capsys.readouterr().err


def test_the_table_keeps_the_networks_apart():
    def row(seed, dice, network='resnet18-fpn'):
        scores = dict(dice=dice, dice_largest_component=dice, cpu_minutes=20)
        return dict(network=network, dataset='acdc', method='softsl', seed=seed, **scores)

    rows = [row(0, 0.1), row(1, 0.2), row(2, 0.3), row(0, 0.9, 'lite0-unet')]
    assert report.table(rows, 'val').splitlines()[2:] == [
        '| ours, `resnet18-fpn`: this loss |  | **0.200** ± 0.100 (0.200); 3 seeds, 20 min |',
        '| ours, `lite0-unet`: this loss |  | **0.900** (0.900); 1 seed, 20 min |',
    ]


def test_the_pages_and_the_metafile_show_the_committed_rows_and_every_config():
    rows = results.read_csv(ROOT / 'benchmarks/results/published.csv')
    assert report.table(rows, 'test') in (ROOT / 'docs/zoo.md').read_text('utf-8')
    (path,) = yaml.safe_load((ROOT / 'model-index.yml').read_text())['Import']
    assert (ROOT / path).read_text() == report.metafile(rows)
    listed = {ROOT / model['Config'] for model in yaml.safe_load(report.metafile(rows))['Models']}
    assert listed == set(ROOT.glob('configs/zoo/*.py'))
