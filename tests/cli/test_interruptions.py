"""Commands that are stopped, or that cannot write, end in one line and leave nothing behind."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from mmseg_softsl.cli import main
from mmseg_softsl.data.writing import write_png

# `softsl convert`, without torch, on a slow disk.
SLOW_CONVERT = """
import pathlib, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
sys.argv[0] = sys.argv[1]
from mmseg_softsl.cli import main
write = pathlib.Path.write_bytes
pathlib.Path.write_bytes = lambda *given: (write(*given), time.sleep(0.3))
sys.exit(main('convert strokes out --workers 2'.split()))
"""


@pytest.fixture(autouse=True)
def strokes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number in range(40):
        write_png(Path(f'strokes/{number}.png'), np.array([[1, 255, 255]], np.uint8))


@pytest.mark.skipif(sys.platform != 'linux', reason='it needs forked workers and process groups')
@pytest.mark.parametrize('stop', ['kill', 'ctrl-c'])
def test_the_workers_of_convert_end_with_it(stop):
    entry = Path(sys.modules['mmseg_softsl'].__file__).with_name('__main__.py')
    command = [sys.executable, '-c', SLOW_CONVERT, str(entry)]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        while not list(Path().glob('out/*.png')) and process.poll() is None:
            time.sleep(0.05)
        if stop == 'kill':
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=60)[1]  # the pipe closes when the last worker ends
    except BaseException:
        os.killpg(process.pid, signal.SIGKILL)
        raise
    written = [path.suffix for path in Path('out').iterdir()]
    assert set(written) == {'.png'} and len(written) < 40 and 'Traceback' not in errors
    if stop == 'ctrl-c':
        assert process.returncode == 130 and errors.endswith('softsl convert: interrupted.\n')


def test_an_output_that_cannot_be_written_is_named_once(capsys):
    Path('file').touch()
    assert main('convert strokes file/out --workers 1'.split()) == 1
    errors = capsys.readouterr().err
    assert errors.count('it cannot be written') == 1 and '.part' not in errors
    assert 'Choose a folder that you can write to' in errors
