import threading

import pytest

from manilr.kernels import threads


def test_shares_run_at_once_and_on_the_same_threads_next_time():
    together = threading.Barrier(3, timeout=10)

    def task(share):
        together.wait()
        return share, threading.get_ident()

    first, second = (dict(threads.run_each(task, "abc")) for _ in range(2))
    assert list(first) == ["a", "b", "c"] and set(first.values()) == set(second.values())


@pytest.mark.parametrize("shares", [(0, 1), (1, 0)])
def test_an_error_in_any_share_reaches_the_caller(shares):
    with pytest.raises(ZeroDivisionError):
        threads.run_each(lambda share: 1 / share, shares)


def test_where_no_thread_can_start(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threads._shared, "idle", [])
    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert threads.run_each(abs, [-1, -2, -3]) == [1, 2, 3]
