"""At the prompt, a mistake prints its message and not Bluesky's long traceback."""

import dis
import sysconfig
import traceback
from types import FrameType, TracebackType
from typing import Any

from bluesky.utils import FailedStatus, RunEngineInterrupted

_STACK = ("qw_bluesky", "bluesky", "ophyd", "ophyd_async")


def shorten_tracebacks(shell: Any) -> None:
    """Install the handler in an IPython shell, unless its user has one of their own."""
    if not shell.custom_exceptions:
        shell.set_custom_exc((Exception,), _show)


def _show(
    shell: Any, kind: type, error: Exception, trace: TracebackType, tb_offset: object = None
) -> None:
    if isinstance(error, RunEngineInterrupted):  # a pause is no mistake
        print(str(error).strip())
        return
    # The first frame is IPython's own, and the second is the line that was typed.
    steps = list(traceback.walk_tb(trace))[1:]
    is_wanted_whole = shell.call_pdb or shell.InteractiveTB.mode == "Verbose"
    if is_wanted_whole or not _is_mistake(error, [frame for frame, _ in steps], trace):
        shell.showtraceback((kind, error, trace))
        return
    for frame, line in [step for step in steps[1:] if _is_users(step[0])][-1:]:
        print(f"In {frame.f_code.co_name}, line {line} of {frame.f_code.co_filename}:")
    if isinstance(error, FailedStatus) and isinstance(error.__cause__, Exception):
        error = error.__cause__  # which has the device's own words
    shell.showtraceback((type(error), error, trace), exception_only=True)


def _is_mistake(error: Exception, frames: list[FrameType], trace: TracebackType) -> bool:
    """Whether it came through our stack, and is not an accident inside it."""
    if not any(map(_is_stack, frames)):
        return False
    if isinstance(error, FailedStatus | TypeError | AttributeError):  # an argument's wrong type
        return True
    deepest = [frame for frame in frames if _is_stack(frame) or _is_users(frame)][-1]
    while trace.tb_next:
        trace = trace.tb_next
    is_raised = dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"
    return _is_users(deepest) or (is_raised and deepest is trace.tb_frame)


def _is_stack(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] in _STACK


def _is_users(frame: FrameType) -> bool:
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen")
    return not _is_stack(frame) and not frame.f_code.co_filename.startswith(libraries)
