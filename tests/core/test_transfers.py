import copy
import pickle
from unittest import mock

import pytest
import torch

from mmseg_softsl.models.losses.label_check import LabelCheck


def on_cuda(*values):
    """Stands for a tensor on a GPU, which is not here."""
    host = torch.tensor(values)
    return mock.Mock(is_cuda=True, tolist=mock.Mock(return_value=values), to=lambda *_, **__: host)


def test_a_bad_label_on_cuda_is_reported_once_it_has_arrived_and_nothing_waits(monkeypatch):
    arrival, check = mock.Mock(), LabelCheck()
    monkeypatch.setattr(
        'torch.cuda.current_stream', lambda _: mock.Mock(record_event=lambda: arrival)
    )
    check(on_cuda(0, 2), 3, 255)
    arrival.query.return_value = False
    later = [on_cuda(0, 7), on_cuda(0, 2)]
    for values in later:
        check(values, 3, 255)
        values.tolist.assert_not_called()
    for twin in copy.deepcopy(check), pickle.loads(pickle.dumps(check)):
        twin(on_cuda(0, 2), 3, 255)
    arrival.query.return_value = True
    with pytest.raises(ValueError, match='Label 7 is neither.*raw ids'):
        check(on_cuda(0, 2), 3, 255)


def test_the_first_batch_is_checked_at_once():
    with pytest.raises(ValueError, match='Label 3 is neither'):
        LabelCheck()(on_cuda(0, 3), 3, 255)
