"""The benchmark of `init`'s plans, through the real commands."""

import contextlib
import json

import numpy as np
import pytest
from roads import roads
from tiny_hub import use_tiny_backbones

from benchmarks.plans import __main__ as plans
from benchmarks.plans import data, rivals, runs
from mmseg_softsl import cli
from mmseg_softsl.checks import training_time
from mmseg_softsl.data.writing import write_png

metrics = pytest.importorskip('sklearn.metrics')


def test_runs_are_scored_by_their_masks_and_not_repeated(tmp_path, monkeypatch, capsys):
    pytest.importorskip('skimage')
    for split, seed in ('train', 0), ('val', 1):
        arrays = roads(seed=seed, size=(50, 125))
        for folder, pixels in zip(('images', 'masks', 'scribbles'), arrays):
            write_png(tmp_path / f'vessels/{folder}/{split}/{seed}.png', pixels)
    commands = []

    def in_this_process(log, _, module, *arguments):  # a new one would spend seconds on imports
        commands.append(arguments[0])
        with log.open('w') as file, contextlib.redirect_stdout(file):
            assert not (cli if module == 'mmseg_softsl' else rivals).main(list(map(str, arguments)))
        return 0.5

    use_tiny_backbones(monkeypatch)
    monkeypatch.setattr(training_time, 'training_seconds', lambda *_: 1)
    monkeypatch.setattr(runs, 'python', in_this_process)
    flags = ['--data', tmp_path, '--work-dir', tmp_path / 'work', '--datasets', 'vessels']
    for _ in range(2):
        plans.main([*map(str, flags), '--steps', '2', '--methods', 'plan', 'forest'])
    assert commands == ['init', 'train', 'predict', 'forest']
    printed = capsys.readouterr().out
    for method in 'plan', 'forest':
        folder = tmp_path / f'work/vessels-{method}-2'
        row = json.loads((folder / 'row.json').read_text())
        found = data.read_slices(folder / 'masks/1.png')
        expected = 100 * metrics.jaccard_score(arrays[1].ravel(), found.ravel())
        assert row['score'] == pytest.approx(expected, abs=0.01)
        assert f'| {row["score"]:.1f} (' in printed


def test_dice_is_the_mean_over_volumes_and_foreground_classes(tmp_path):
    pytest.importorskip('nibabel')
    volumes = np.random.default_rng(0).integers(4, size=(2, 2, 3, 5, 7), dtype=np.uint8)
    for n, (truth, found) in enumerate(volumes):
        data.write_mask(tmp_path / 'masks', tmp_path / f'subject{n}_DE_manual.nii.gz', truth)
        data.write_mask(tmp_path / 'found', tmp_path / f'subject{n}_DE.nii.gz', found)
    dice = [metrics.f1_score(a.ravel(), b.ravel(), average=None)[1:] for a, b in volumes]
    score = data.score(data.DATASETS['mscmrseg'], tmp_path / 'masks', tmp_path / 'found')
    assert score == pytest.approx(100 * np.mean(dice), abs=0.01)
