"""CI passes without the real data, and cannot pass by skipping it."""

import os
import subprocess
import sys

import pytest
from cases import ROOT

TESTS = """
import pytest

def test_plain(): pass
def test_real(real_data): pass
def test_real_but_skipped(real_data): pytest.skip()
"""


@pytest.mark.parametrize(
    'folder, flags, status',
    [
        ('absent', [], 0),
        ('absent', ['--require-real-data'], 1),
        ('.', ['--require-real-data'], 1),
        ('.', ['--require-real-data', '-k', 'plain'], 1),
        ('.', ['--require-real-data', '-k', 'not skipped'], 0),
    ],
)
def test_the_exit_status(tmp_path, folder, flags, status):
    (tmp_path / 'test_some.py').write_text(TESTS)
    (tmp_path / 'test_skipped.py').write_text('import pytest\npytest.importorskip("absent")')
    settings = dict(PYTHONPATH=str(ROOT / 'tests'), PYTEST_DISABLE_PLUGIN_AUTOLOAD='1')
    done = subprocess.run(
        [sys.executable, '-m', 'pytest', '-p', 'real_data_plugin', *flags],
        cwd=tmp_path,
        env=dict(os.environ, SOFTSL_DATA=folder, **settings),
        capture_output=True,
        text=True,
    )
    assert done.returncode == status and ('must run' in done.stdout) == bool(status), done.stdout
