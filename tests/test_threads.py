"""The cores are used for whole jobs, which changes no result and leaves the caller's threads alone."""

import threading
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from conftest import TINY, trained

import transitions
from dispo import DiSPO, PaperDiSPO
from dispo_system import limits
from dispo_system.threads import by_rows, one_thread_each, side_by_side


@pytest.fixture
def three_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(before)


def test_jobs_really_run_together_on_one_thread_each(three_threads):
    meeting = threading.Barrier(2, timeout=60)

    def job(i):
        meeting.wait()
        return i, torch.get_num_threads()

    with one_thread_each():
        assert side_by_side([partial(job, i) for i in range(2)]) == [(0, 1), (1, 1)]
    assert torch.get_num_threads() == 3


@pytest.mark.parametrize("failing", [0, 1])
def test_a_jobs_error_reaches_the_caller_who_gets_the_threads_back(three_threads, failing):
    meeting = threading.Barrier(2, timeout=60)

    def job():
        meeting.wait()
        return 1 / ((threading.current_thread() is threading.main_thread()) - failing)

    with pytest.raises(ZeroDivisionError), one_thread_each():
        side_by_side([job, job])
    assert torch.get_num_threads() == 3


@pytest.mark.parametrize("rows", [0, 1, 255, 256, 513, 5000])
def test_rows_come_back_whole_and_in_order(three_threads, rows):
    x = torch.arange(rows)
    with one_thread_each():
        assert torch.equal(by_rows(torch.add, x, 2 * x), 3 * x)


def test_one_thread_and_three_give_the_same_agent(data, three_threads):
    found = []
    for count in (3, 1):
        torch.set_num_threads(count)
        agent = trained(data, replace(TINY, bfloat16=False))
        torch.manual_seed(0)
        found.append((agent.state_dict(), agent.outcomes(agent.states[:50], 20)))
    torch.testing.assert_close(*found, atol=1e-4, rtol=1e-4)


def test_between_updates_and_actions_the_program_has_its_own_threads(data, three_threads):
    agent = DiSPO(data, TINY)
    inside = set()
    for part in (agent.live_outcome.net, agent.outcome.net):
        part.register_forward_hook(lambda *_: inside.add(torch.get_num_threads()))
    assert {torch.get_num_threads() for _ in agent.train_steps(data)} == {3}
    agent.act(agent.states[:50], np.ones(len(agent.space.basis)))
    assert inside == {1} and torch.get_num_threads() == 3


@pytest.mark.parametrize("kind", [DiSPO, PaperDiSPO])
def test_a_state_is_taken_up_to_the_stated_width(monkeypatch, kind):
    monkeypatch.setattr(limits, "WIDEST", 30)
    s = np.random.default_rng(0).normal(size=(10, 21, 31)).cumsum(1)
    assert kind(transitions.from_arrays(s[..., :30], np.diff(s[..., :2], axis=1))).states.shape[1] == 30
    with pytest.raises(ValueError, match="31 numbers, and at most 30"):
        kind(transitions.from_arrays(s, np.diff(s[..., :2], axis=1)))
