from twisted.internet.defer import Deferred
from twisted.internet.task import Clock

from authd.login.brake import Brake


def answered_at_once(brake, count):
    return sum(Deferred.fromCoroutine(brake.apply()).called for _ in range(count))


def test_failures_past_200_a_second_are_held_until_the_flood_has_passed():
    clock = Clock()
    brake = Brake(clock, most_held=1000)
    assert answered_at_once(brake, 500) == 200
    assert brake.tick()
    assert answered_at_once(brake, 10) == 0
    clock.advance(4)
    assert clock.getDelayedCalls() == []
    assert not brake.tick()
    assert answered_at_once(brake, 200) == 200


def test_held_failures_cannot_take_all_the_connections():
    assert answered_at_once(Brake(Clock(), most_held=50), 500) == 450
