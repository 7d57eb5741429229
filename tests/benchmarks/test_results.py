"""What the benchmarks share: their CSV files, and the choice of runs."""

from benchmarks import patterns, results


def test_new_rows_replace_their_own_runs_and_keep_the_others(tmp_path):
    path, keys = tmp_path / 'a.csv', ['dataset', 'seed']
    assert results.merged(path, [], keys) == []
    old = [dict(dataset='a', seed=seed, miou=1.5, areas='1.0 2.0') for seed in (10, 2)]
    results.write_csv(path, old)
    new = dict(dataset='a', seed=10, miou=7)
    assert results.merged(path, [new], keys) == [old[1], new]


def test_runs_come_once_each_in_the_order_of_the_patterns():
    runs = [('a', 0), ('a', 1), ('b', 0), ('b', 1)]
    assert patterns.matching(runs, ['b/*', '*/0']) == [('b', 0), ('b', 1), ('a', 0)]
