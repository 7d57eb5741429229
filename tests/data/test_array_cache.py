"""The cache of arrays on disk: bounded, and right whatever else happens to its folder."""

import hashlib
import os
from multiprocessing import get_context

import numpy as np
import pytest

from mmseg_softsl.data.array_cache import ArrayCache, cache_folder

SIZE = 10_000


def key(n):
    return hashlib.sha256(bytes([n])).hexdigest()


def get(cache, n, computed=None):
    def compute():
        if computed is not None:
            computed.append(n)
        return np.full(SIZE, n, np.uint8)

    assert np.array_equal(cache.get(key(n), compute), np.full(SIZE, n))


def test_what_was_used_longest_ago_goes_first_and_other_files_stay(tmp_path):
    (tmp_path / 'mine.npy').write_bytes(bytes(10 * SIZE))
    (tmp_path / f'.{key(9)}.npy.123.part').write_bytes(bytes(SIZE))  # of a killed process
    cache, computed = ArrayCache(tmp_path, 3.5 * SIZE), []
    for n in 0, 1, 2, 0, 3:
        for path in tmp_path.iterdir():  # older by a second, as a clock's ticks may be coarse
            os.utime(path, (path.stat().st_mtime - 1,) * 2)
        get(cache, n, computed)
    assert computed == [0, 1, 2, 3]
    kept = {'mine.npy', *(f'{key(n)}.npy' for n in (0, 2, 3))}
    assert {path.name for path in tmp_path.iterdir()} == kept


@pytest.mark.parametrize('length', [0, 50, 5000])
def test_a_file_that_was_cut_short_is_computed_again(tmp_path, length):
    cache, computed = ArrayCache(tmp_path, 1e6), []
    get(cache, 1)
    os.truncate(tmp_path / f'{key(1)}.npy', length)
    get(cache, 1, computed)
    get(cache, 1, computed)
    assert computed == [1]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / 'file').touch()
    cache = ArrayCache(tmp_path / 'file' / 'cache', 1e6)
    with pytest.warns(UserWarning, match='SOFTSL_CACHE') as caught:
        get(cache, 1)
        get(cache, 2)
    assert len(caught) == 1


def use_at_random(folder, seed):
    cache = ArrayCache(folder, 5 * SIZE)
    for n in np.random.default_rng(seed).integers(12, size=150):
        get(cache, n)


def test_processes_that_evict_each_other_s_arrays_all_read_the_right_ones(tmp_path):
    forked = get_context('fork').Process
    processes = [forked(target=use_at_random, args=(tmp_path, seed)) for seed in range(3)]
    for process in processes:
        process.start()
    for process in processes:
        process.join()
    assert [process.exitcode for process in processes] == [0] * 3
    assert len(list(tmp_path.iterdir())) <= 5 + len(processes)


def test_the_folder_follows_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv('XDG_CACHE_HOME', str(tmp_path))
    monkeypatch.setenv('SOFTSL_CACHE', '')
    assert cache_folder() == tmp_path / 'mmseg_softsl'
    monkeypatch.setenv('SOFTSL_CACHE', str(tmp_path / 'own'))
    assert cache_folder() == tmp_path / 'own'
