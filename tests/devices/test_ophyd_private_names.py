"""What `Axis` relies on in ophyd that ophyd does not promise to keep."""

import threading

from ophyd import PositionerBase

from qw_bluesky.devices.axis import WavePlate


class Bare(PositionerBase):
    position, egu = 0.0, "mm"


def test_a_positioner_publishes_its_position_and_motion():
    positioner, heard = Bare(name="bare"), []
    positioner.subscribe(lambda value, **_: heard.append(value), positioner.SUB_READBACK)
    positioner.subscribe(lambda **_: heard.append("start"), positioner.SUB_START)
    positioner._set_position(2.0)
    positioner._run_subs(sub_type=positioner.SUB_START)
    assert heard == [2.0, "start"]
    assert not positioner.moving
    positioner._moving = True
    assert positioner.moving


def test_a_move_can_be_taken_out_of_ophyds_hands():
    positioner = Bare(name="bare")
    usual = positioner.move(1.0)
    positioner._done_moving()
    usual.wait(5)

    ours = positioner.move(2.0)
    positioner._reset_sub(positioner._SUB_REQ_DONE)
    positioner._done_moving()
    assert not ours.done
    ours.set_finished()


def test_a_move_that_its_driver_has_failed_does_not_stop_the_next():
    class Jammed(WavePlate):
        stops = 0

        def _drive(self, dial):
            pass

        def stop(self, *, success=False):
            self.stops += 1

    plate, ended = Jammed(name="plate"), threading.Event()
    plate.set(1).add_callback(lambda _: ended.set())  # ophyd would stop it before this
    before = plate.stops
    plate._fail_move(OSError("jam"))
    assert ended.wait(5)
    assert plate.stops == before
