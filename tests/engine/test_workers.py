"""The engine's threads."""

import threading

import pytest

from dbs_plugin.engine.workers import Ahead, Workers


@pytest.mark.parametrize("count", [0, 1, 5, 100])
def test_pieces_cover_a_range_once_and_in_order(count):
    with Workers(3) as workers:
        assert [i for piece in workers.over(count, list) for i in piece] == list(range(count))


def test_a_piece_that_fails_in_another_thread_fails_the_step():
    owner, has_failed = threading.get_ident(), threading.Event()

    def task(_):
        if threading.get_ident() == owner:
            return has_failed.wait(60)
        has_failed.set()
        raise ValueError("in a piece")

    with pytest.raises(ValueError, match="in a piece"), Workers(2) as workers:
        workers.over(2, task)


@pytest.mark.parametrize(("threads", "expected"), [(1, []), (2, ["early"])])
def test_one_thread_means_one_so_nothing_is_done_meanwhile(threads, expected):
    done = []
    with Workers(threads) as workers:
        assert workers.run([lambda: 1, lambda: 2], [lambda: done.append("early")]) == [1, 2]
    assert done == expected


def test_a_task_that_is_started_ahead_runs_once_and_leaves_the_heartbeat_to_the_caller():
    beats, runs = set(), []
    with Workers(2, lambda: beats.add(threading.get_ident())) as workers:
        ahead = Ahead(lambda: runs.append(threading.get_ident()) or workers.over(9, sum), workers)
        ahead.start()
        assert sum(ahead.result()) == 36
    assert beats <= {threading.get_ident()} and len(runs) == 1 and runs != [threading.get_ident()]
