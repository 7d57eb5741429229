"""mmseg's own tools, on our data set and pipelines."""

import os
import re

import pytest
from cases import python, tiny_config

RUN_EACH = """
import sys
from mmseg_softsl.cli import main

for command in sys.argv[1:]:
    assert main(command.split()) == 0
"""


def test_they_run_on_a_scribble_config(generated, tmp_path):
    tiny_config(generated, iters=2).dump(tmp_path / 'c.py')
    commands = [
        'train c.py --work-dir run',
        'test c.py run/iter_2.pth --work-dir run --tta --out predicted',
        'tool confusion_matrix c.py predicted matrix',
        'tool get_flops c.py --shape 64',
        'tool browse_dataset c.py --output-dir browsed --not-show',
    ]
    environment = dict(os.environ, MPLBACKEND='Agg')
    output = python('-c', RUN_EACH, *commands, cwd=tmp_path, env=environment)
    assert 'Flops: ' in output and (tmp_path / 'matrix/confusion_matrix.png').exists()
    assert len(list(tmp_path.glob('browsed/*.png'))) == 24


@pytest.mark.parametrize('script', ['train', 'test'])
def test_an_unknown_config_is_named(script, capsys):
    from mmseg_softsl.cli import main

    assert main([script, 'no_such_config']) == 1 and 'no_such_config' in capsys.readouterr().err


def test_every_listed_tool_starts(capsys, monkeypatch):
    from mmseg_softsl.cli import main

    monkeypatch.setattr('sys.argv', ['softsl'])
    for cure in 'mend_get_flops', 'mend_browse_dataset':  # these would outlast the test
        monkeypatch.setattr(f'mmseg_softsl.compat.{cure}', lambda: None)
    assert main(['tool']) == 1
    listed = re.findall(r'\w+', capsys.readouterr().err.rpartition(':')[2])
    assert 'get_flops' in listed and 'pytorch2torchscript' not in listed
    for name in listed:
        with pytest.raises(SystemExit) as stop:
            main(['tool', name, '--help'])
        assert stop.value.code == 0
    assert main(['tool', 'pytorch2torchscript']) == 1 and 'softsl export' in capsys.readouterr().err
