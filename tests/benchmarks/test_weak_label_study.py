"""The synthetic labels and the tables of `benchmarks/weak_labels`."""

import numpy as np

from benchmarks.weak_labels import labels, report


def test_filled_boxes_and_corrections():
    mask = np.zeros((40, 40), np.uint8)
    mask[4:30, 4:8] = mask[26:30, 4:30] = 1
    mask[8:20, 14:26] = 2
    expected = np.zeros_like(mask)
    expected[4:30, 4:30], expected[8:20, 14:26] = 1, 2
    assert np.array_equal(labels.filled(mask), expected)

    strokes = labels.corrected(np.full_like(mask, 255), mask, mask % 2, 'a')
    assert set(strokes[mask == 2]) == {2, 255} and set(strokes[mask != 2]) == {255}


def test_a_set_is_reported_once_it_has_all_its_runs():
    scores = [('filled', 40), ('boxes', 58), ('boxes', 62), ('masks', 80), ('mixed', 70)]
    tables = report.tables([dict(dataset='voc21', labels=kind, miou=x) for kind, x in scores])
    assert '| `voc21` | 1 | 40.0 | 60.0 ± 2.8 | 80.0 | 75% |' in tables['boxes']
    assert 'voc21' not in tables['mixed']
