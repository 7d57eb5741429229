"""The choice and the tables of `benchmarks/safety`."""

from cases import ROOT

from benchmarks.safety import report, runs


def test_a_set_that_is_left_out_has_no_say_in_the_choice():
    rows = [runs.Row(name, 'dabs', 'cnn') for name in 'abc']
    scores = dict(weak=(1, 1, -1), strong=(9, 9, -2), wild=(30, -3, -9))
    gains = {method: dict(zip(rows, each)) for method, each in scores.items()}
    assert [report.choose(gains, name) for name in 'abc'] == ['weak', 'weak', 'strong']
    del gains['weak']
    assert report.choose(gains, 'b') == 'strong'


def test_the_pages_show_the_committed_rows(tmp_path, monkeypatch):
    pages = dict(PAGE=report.PAGE, README=report.README)
    for name, page in pages.items():
        (tmp_path / name).write_bytes(page.read_bytes())
        monkeypatch.setattr(report, name, tmp_path / name)
    report.write(runs.read_results(ROOT / 'benchmarks/results/safety.csv'))
    assert all((tmp_path / name).read_bytes() == page.read_bytes() for name, page in pages.items())
