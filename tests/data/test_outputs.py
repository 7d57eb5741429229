"""Resuming by stamps. `tests/releases` holds those that earlier releases stored."""

import numpy as np
import pytest

from mmseg_softsl.data.outputs import Output, all_done


def write(output, value, **notes):
    if output.path.suffix == '.png':
        output.write_png(np.full((2, 2), value, np.uint8), **notes)
    else:
        output.write(bytes([value]), **notes)


@pytest.mark.parametrize('name', ['a.png', 'a.nii.gz'])
def test_only_the_very_file_is_done_and_no_other_is_replaced_unasked(tmp_path, name):
    path = tmp_path / 'out' / name
    first, second = Output(path, 'first'), Output(path, 'second')
    assert not first.is_done()
    write(first, 1, score='0.5')
    assert first.is_done() and first.notes()['score'] == '0.5'
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=name):
        write(second, 2)
    with pytest.raises(FileExistsError):
        all_done([Output(tmp_path / 'absent.png', 'second'), second])
    assert path.read_bytes() == before and second.is_done(holds_result=lambda: True)
    write(Output(path, 'second', overwrite=True), 2)
    assert second.is_done()
    path.write_bytes(b'edited by hand')
    with pytest.raises(FileExistsError):
        second.is_done(holds_result=lambda: False)
