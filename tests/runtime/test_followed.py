import threading

import pytest
from pytest_twisted import ensureDeferred
from twisted.internet.defer import Deferred

from authd.errors import Unavailable
from authd.runtime.followed import Followed
from tests.support.clock import ThreadedClock


@ensureDeferred
async def test_old_value_serves_during_a_slow_load_only_if_it_was_recent(tmp_path):
    clock, file, may_load = ThreadedClock(), tmp_path / "file", threading.Event()

    def load(path, before):
        assert may_load.wait(60)
        return path.read_text()

    def asked_after(seconds):
        clock.advance(seconds)
        answer = Deferred.fromCoroutine(followed.current())
        clock.advance(0.05)
        return answer

    file.write_text("one")
    may_load.set()
    followed = Followed(file, load, clock)
    assert await asked_after(1) == "one"

    may_load.clear()
    file.write_text("two, longer")
    answer = asked_after(3600)
    assert not answer.called
    may_load.set()
    assert await answer == "two, longer"

    may_load.clear()
    file.write_text("three")
    assert await asked_after(1) == "two, longer"
    with pytest.raises(Unavailable, match="over 60 s"):
        await asked_after(60)
    may_load.set()


@ensureDeferred
async def test_file_that_is_lost_does_not_leave_its_old_value(tmp_path):
    (file := tmp_path / "file").write_text("one")
    followed = Followed(file, lambda path, before: path.read_text(), ThreadedClock())
    file.unlink()
    with pytest.raises(Unavailable, match="cannot read"):
        await followed.current()
