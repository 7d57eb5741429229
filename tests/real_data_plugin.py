"""The `real_data` fixture. Its tests skip without the data, but see `--require-real-data`."""

import os
from pathlib import Path

import pytest

DEFAULT = Path(__file__).resolve().parents[2] / 'shared' / 'data'


@pytest.fixture(scope='session')
def real_data():
    root = Path(os.environ.get('SOFTSL_DATA') or DEFAULT).resolve()
    if not root.is_dir():
        pytest.skip(f'no real data in {root}')
    return root


def pytest_addoption(parser):
    parser.addoption(
        '--require-real-data',
        action='store_true',
        help='fail if a test on real data is skipped, or if none runs',
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if 'real_data' in item.fixturenames:
            item.add_marker('real_data')  # a mark reaches the report, even from another worker


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin('terminalreporter')
    if not session.config.getoption('require_real_data') or hasattr(session.config, 'workerinput'):
        return
    passed, skipped = (  # the report of a whole skipped file has no keywords
        sum('real_data' in getattr(r, 'keywords', ()) for r in reporter.stats.get(outcome, []))
        for outcome in ('passed', 'skipped')
    )
    if skipped or not passed:
        reporter.write_line(
            f'\nThe tests on real data must run, but {passed} did and {skipped} skipped.', red=True
        )
        session.exitstatus = session.exitstatus or pytest.ExitCode.TESTS_FAILED
