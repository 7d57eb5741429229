"""Against MedPy and scikit-image, with which the published scores were computed."""

import csv
import json
import multiprocessing

import numpy as np
import pytest
import torch
from mmengine.dataset import DefaultSampler
from scipy import ndimage

from mmseg_softsl import VolumeMetric
from mmseg_softsl.data import ScribbleError
from mmseg_softsl.data.imageio.volumes import Spacing
from mmseg_softsl.evaluation.scores import hd95

medpy = pytest.importorskip('medpy.metric.binary')
measure = pytest.importorskip('skimage.measure')

SPACINGS = Spacing(5.0, 0.7, 1.3), Spacing(2.0, 1.5, 1.0)


def volumes():
    """Two of unlike shapes, each as a prediction and its truth."""
    rng = np.random.default_rng(0)
    for shape in (4, 20, 24), (3, 18, 15):
        truth, noise = ndimage.gaussian_filter(rng.normal(size=(2, 3, *shape)), (0, 0, 1, 2, 2))
        yield (truth + noise).argmax(0), truth.argmax(0)


def sample(predicted, truth, path='a', **meta):
    masks = dict(pred_sem_seg=predicted, gt_sem_seg=truth)
    tensors = {key: dict(data=torch.tensor(mask)[None]) for key, mask in masks.items()}
    return dict(tensors, img_path=path, **meta)


def slices():
    return [
        sample(predicted[n], truth[n], f'scan{number}', slice=n, spacing=SPACINGS[number])
        for number, (predicted, truth) in enumerate(volumes())
        for n in range(len(truth))
    ]


def evaluate(samples, size=None, **options):
    metric = VolumeMetric(**options)
    metric.dataset_meta = dict(classes=['background', 'one', 'two'])
    metric.process(None, samples)
    return metric.evaluate(size or len(samples))


def largest(mask):
    numbers = measure.label(mask)
    return numbers == max(measure.regionprops(numbers), key=lambda region: region.area).label


def expected_scores():
    scores = {}
    for ending, keep in ('', np.asarray), ('_largest_component', largest):
        cases = [
            (keep(predicted == k), truth == k, spacing)
            for (predicted, truth), spacing in zip(volumes(), SPACINGS)
            for k in (1, 2)
        ]
        scores[f'Dice{ending}'] = 100 * np.mean([medpy.dc(*case[:2]) for case in cases])
        scores[f'HD95{ending}'] = np.mean([medpy.hd95(*case) for case in cases])
    assert abs(scores['Dice'] - scores['Dice_largest_component']) > 1
    return pytest.approx(scores, abs=0.0051)


def test_slices_in_any_order_give_the_reference_s_scores():
    samples = slices()
    np.random.default_rng(0).shuffle(samples)
    assert evaluate(samples, largest_component=True) == expected_scores()


@pytest.mark.parametrize('seed', range(10))
@pytest.mark.parametrize('shape', [(9, 11), (1, 9, 11), (5, 9, 11)])
def test_the_distance_is_medpy_s(seed, shape):
    rng = np.random.default_rng(seed)
    one, other = rng.random(shape) < 0.9, rng.random(shape) < 0.3
    one[..., :3], spacing = False, rng.uniform(0.5, 5, len(shape))
    assert hd95(one, other, spacing) == pytest.approx(medpy.hd95(one, other, spacing))


def _rank(rank, processes, folder):
    torch.set_num_threads(1)
    meeting = f'file://{folder}/ranks'
    torch.distributed.init_process_group('gloo', meeting, rank=rank, world_size=processes)
    samples = slices()
    own = [samples[n] for n in DefaultSampler(samples, shuffle=False, seed=0)]
    assert len(own) * processes > len(samples)  # the sampler has repeated some
    scores = evaluate(own, len(samples), largest_component=True)
    (folder / f'{rank}.json').write_text(json.dumps(scores))


@pytest.mark.skipif(torch.cuda.is_available(), reason='CUDA does not survive a fork')
@pytest.mark.parametrize('processes', [2, 3])
def test_several_processes_give_the_same_scores(processes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where mmengine gathers the results
    fork = multiprocessing.get_context('fork')
    workers = [
        fork.Process(target=_rank, args=(rank, processes, tmp_path), daemon=True)
        for rank in range(processes)
    ]
    for worker in workers:
        worker.start()
    for rank, worker in enumerate(workers):
        worker.join(120)
        assert json.loads((tmp_path / f'{rank}.json').read_text()) == expected_scores()


def test_absent_missed_and_unlabelled():
    truth, spacing = [[0, 1, 1, 255]] * 3, Spacing(None, 1, 1)
    right = sample([[0, 1, 1, 2]] * 3, truth, spacing=spacing)
    assert evaluate([right]) == dict(Dice=100, HD95=0)
    missed = sample([[0, 0, 0, 1]] * 3, truth, 'b', spacing=spacing)
    assert evaluate([missed]) == dict(Dice=0, HD95=5)
    assert evaluate([missed], background=None)['Dice'] == 25
    # One file without a spacing leaves no mean of distances.
    assert evaluate([missed, dict(right, spacing=None)]) == dict(Dice=50)


def test_a_slice_that_the_dataset_left_out_keeps_its_thickness():
    spacing = Spacing(5, 1, 1)
    first = sample([[1]], [[0]], slice=0, spacing=spacing)
    assert evaluate([first, sample([[0]], [[1]], slice=3, spacing=spacing)])['HD95'] == 15


def test_each_volume_s_scores_are_written(tmp_path):
    evaluate(slices(), output_dir=str(tmp_path / 'out'), keep_results=True)
    rows = list(csv.DictReader((tmp_path / 'out/volume_scores.csv').read_text().splitlines()))
    predicted, truth = list(volumes())[1]
    assert len(rows) == 4 and (rows[3]['volume'], rows[3]['class']) == ('scan1', 'two')
    assert float(rows[3]['Dice']) == pytest.approx(100 * medpy.dc(predicted == 2, truth == 2))


def test_slices_without_numbers_and_resized_masks_are_refused():
    with pytest.raises(ScribbleError, match='PackScribbleInputs'):
        evaluate([sample([[1]], [[1]])] * 2)
    with pytest.raises(ScribbleError, match='after any resize'):
        evaluate([sample([[1, 1]], [[1]])])
