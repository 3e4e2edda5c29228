"""What the log says of a run's progress."""

import logging
from types import SimpleNamespace

import pytest
from chemist import WATER

import mpccgen
from mpccgen.jobs import observer


@pytest.fixture
def clock(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "mpccgen")
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(observer, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    return clock


@pytest.mark.parametrize("method", ["lmpcc(t)", "mpcc(t)"])
def test_a_quick_job_logs_no_shares(clock, caplog, method):
    assert mpccgen.run(WATER, "6-31g", method=method)["converged"]
    assert method in caplog.text and "%" not in caplog.text


def test_a_slow_stage_gets_a_line_a_second_and_its_end(clock, caplog):
    meter = observer.Meter()
    for clock.now, stage, share in [
        (0.2, "quick", 1),
        (0.9, "slow", 0.1),
        (1.1, "slow", 0.2),
        (1.9, "slow", 0.21),
        (5.0, "slow", 0.22),
        (5.0, "slow", 0.5),
        (5.5, "slow", 0.7),
        (6.0, "slow", 0.9),
        (6.1, "slow", 1),
        (6.2, "slow", 1),
        (7.5, "one step", 1),
    ]:
        meter(stage, share)
    assert [record.share for record in caplog.records] == [0.2, 0.5, 0.9, 1, 1]
    assert caplog.messages[-2:] == ["  slow: 100%  (6.1 s)", "  one step: 100%  (7.5 s)"]
