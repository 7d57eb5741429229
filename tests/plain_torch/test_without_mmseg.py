"""`mmseg_softsl.torch` where mmseg is missing or broken."""

import os
import re

from cases import ROOT, python

ENVIRONMENT = dict(os.environ, PYTHONPATH=str(ROOT))
WITHOUT_MMSEG = """
import runpy, sys
for name in 'mmseg mmengine mmcv cv2 PIL tifffile rich'.split():
    sys.modules[name] = None
runpy.run_path(sys.argv[1], run_name='__main__')

import mmseg_softsl.torch as plain, torch
x = torch.rand(1, 2, 9, 9)
y = plain.PseudoLabelSolver(strides=(4, 1), guard=1)(x, torch.ones(1, 9, 9), x)
assert y[:, 1].eq(1).all()
try:
    from mmseg_softsl import ScribbleDataset
except ImportError as error:
    print(error)
"""


def test_the_example_learns_where_mmseg_cannot_be_imported():
    output = python('-c', WITHOUT_MMSEG, ROOT / 'examples/plain_torch.py', env=ENVIRONMENT)
    assert float(re.search(r'new images: (\S+)', output)[1]) > 0.9
    assert 'ScribbleDataset needs mmseg' in output and 'from mmseg_softsl.torch' in output


def test_a_broken_mmseg_shows_its_cause_and_spares_the_plain_modules(tmp_path):
    (tmp_path / 'mmseg.py').write_text("raise OSError('libGL is missing')")
    script = """
try:
    import mmseg_softsl
except OSError as error:
    print('at once:', error)
from mmseg_softsl.torch import SoftSelfLabelingLoss
try:
    from mmseg_softsl import SoftSelfLabelingLoss
except ImportError as error:
    print('later:', error)
"""
    first, second = python('-c', script, cwd=tmp_path, env=ENVIRONMENT).splitlines()
    assert first == 'at once: libGL is missing' and '(libGL is missing)' in second
