import os
import re
from contextlib import ExitStack
from unittest import mock

import pytest
import torch
from hypothesis import settings
from mmengine.logging import MessageHub
from mmengine.registry import init_default_scope

from mmseg_softsl import compat
from mmseg_softsl.core import terms
from mmseg_softsl.core.solvers.methods import METHODS
from mmseg_softsl.data import textures
from mmseg_softsl.data.formats import FORMATS

pytest_plugins = ['real_data_plugin']

settings.register_profile('seeded', derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile('seeded')


def pytest_configure(config):
    for opening in compat.NOISE:
        pattern = re.escape(opening).replace(':', r'\x3a')  # pytest splits a filter at colons
        config.addinivalue_line('filterwarnings', f'ignore:{pattern}')
    if config.getoption('numprocesses', None):
        # Workers, and whatever they start, inherit this. They have a core each.
        for library in 'OMP', 'MKL', 'OPENBLAS':
            os.environ[f'{library}_NUM_THREADS'] = '1'
        os.environ['OPENCV_FOR_THREADS_NUM'] = '1'


@pytest.fixture(scope='session', autouse=True)
def own_feature_cache(tmp_path_factory):
    with mock.patch.dict(os.environ, SOFTSL_CACHE=str(tmp_path_factory.mktemp('cache'))):
        yield


@pytest.fixture(scope='session')
def generated(tmp_path_factory):
    root = tmp_path_factory.mktemp('textures')
    textures.write_data_set(root, train=24, val=6, size=64, density=0.03)
    return root


@pytest.fixture(autouse=True)
def fresh_run():
    """No test sees the iteration, the random state or the table entries that another left."""
    from mmseg.visualization import SegLocalVisualizer  # only once mmseg_softsl is imported

    MessageHub._instance_dict.clear()
    SegLocalVisualizer._instance_dict.clear()
    init_default_scope('mmseg')
    torch.manual_seed(0)
    with ExitStack() as restore:
        for entries in terms.POTTS, terms.COUPLINGS, METHODS, FORMATS:
            restore.enter_context(mock.patch.dict(entries))
        yield
