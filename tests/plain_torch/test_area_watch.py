"""The log of the classes' predicted areas, and its warnings."""

import logging
import re
import warnings

import pytest
import torch
import torch.nn.functional as F

from mmseg_softsl.core.scribbles import Scribbles
from mmseg_softsl.torch import SoftSelfLabelingLoss
from mmseg_softsl.torch.area_watch import AreaShares, AreaWatch, Counts
from mmseg_softsl.torch.running_state import RunningState
from mmseg_softsl.torch.warmup import Progress


def batch(columns, ink=8):
    """Class 1 is predicted in so many of 160 columns, and class 0 in the rest."""
    predicted = (torch.arange(160) < columns).long().expand(1, 8, 160)
    labels = torch.full((1, 8, 160), 255)
    labels[0, 0, :ink], labels[0, 0, -8:] = 1, 0
    return 5.0 * F.one_hot(predicted, 2).movedim(-1, 1), labels


def warnings_of(before, after, warmup=20, total=240):
    watch, state = AreaWatch(), RunningState()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter('always')
        for step in range(total):
            logits, labels = before if step < warmup else after
            progress = Progress(step, warmup, 0, total)
            watch.update(
                logits, Scribbles(labels, 2, 255), progress, state, print, ['ground', 'road']
            )
    return [str(each.message) for each in caught]


@pytest.mark.parametrize(
    'before, after, expected',
    [
        (batch(32), batch(8), r"'road' \(class 1\) has fallen from 20% to 5% .*max_ratio"),
        (batch(8), batch(32), r"'road' \(class 1\) has grown from 5% to 20% .*draw the other"),
        (batch(32), batch(0), "'road'.* has fallen from 20% to 0%"),
        (batch(96), batch(160), "'ground'.* has fallen from 40% to 0%"),
        (batch(0), batch(0), "'road'.* below that of its own scribbles.*balance=1"),
    ],
    ids=['fallen', 'grown', 'vanished', 'flooded', 'never learnt'],
)
def test_a_large_change_names_its_class_once_with_a_cure(before, after, expected):
    (message,) = warnings_of(before, after)
    assert re.search(expected, message)


@pytest.mark.parametrize(
    'before, after',
    [
        (batch(32), batch(12)),
        (batch(12), batch(32)),
        (batch(0), batch(32)),
        (batch(4, ink=0), batch(32)),
        (batch(32, ink=32), batch(4, ink=4)),
        (batch(4, ink=4), batch(32, ink=32)),
        (batch(32), batch(0, ink=0)),
    ],
    ids=['shrunk', 'spread', 'learnt late', 'drawn late', 'rarer', 'commoner', 'absent'],
)
def test_a_small_change_or_one_in_the_batches_is_no_warning(before, after):
    assert warnings_of(before, after) == []


def test_a_lost_class_is_named_without_a_warm_up():
    (message,) = warnings_of(None, batch(0), warmup=0)
    assert 'own scribbles' in message


def test_the_log_has_both_shares_and_padding_counts_for_nothing(caplog):
    loss = SoftSelfLabelingLoss(warmup=8, total_steps=12)
    valid = (torch.arange(160) < 80).expand(1, 8, 160)
    with caplog.at_level(logging.INFO, 'mmseg_softsl'):
        for columns in [80] * 6 + [16, 24] + [40] * 4:  # the warm-up's last quarter is two steps
            loss(*batch(columns), images=20 * torch.rand(1, 1, 8, 160), valid=valid)
    assert [line.partition('end of ')[2] for line in caplog.messages if 'share' in line] == [
        'the warm-up: 0: 75%, 1: 25%',
        'training: 0: 50%, 1: 50%',
    ]
    shares = loss.area_shares()
    assert (shares.after_warmup, shares.latest) == ([0.75, 0.25], [0.5, 0.5])


def test_a_rare_class_that_grows_and_stays_rare_is_no_flood():
    def warnings_at(after):
        return AreaShares(
            Counts([995, 5], [5, 5]), Counts([1000 - after, after], [5, 5])
        ).warnings()

    assert not warnings_at(40) and 'has grown from 0.5% to 6%' in warnings_at(60)[1]
