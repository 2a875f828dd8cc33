"""What the programs beside the workers say reaches the log."""

import sys
from contextlib import ExitStack

import pytest

from onboard import OnboardError
from onboard._runtime import FrontEnd
from onboard._runtime.plan import SourceSpec
from onboard._runtime.supervisor import child_process
from onboard._runtime.supervisor.auxiliary import AuxiliaryProcesses
from onboard._runtime.telemetry.alerts import RunAlerts
from tests.runtime.harness import wait_for


def start(stack, script):
    auxiliary = AuxiliaryProcesses(stack, RunAlerts())
    command = [sys.executable, "-c", f"import sys, time; {script}"]
    program = FrontEnd("the simulator", command, quiet=True, ends_itself=True)
    auxiliary.start_front_end(program, SourceSpec(endpoint="", name=program.name))
    auxiliary.running = True
    return auxiliary


def test_a_warning_is_passed_on_while_its_writer_lives(caplog, monkeypatch):
    monkeypatch.setattr(child_process, "_FAILURE_CAUSE_S", 0)
    with ExitStack() as stack:
        auxiliary = start(stack, "print('simulator: too slow', file=sys.stderr); time.sleep(300)")
        wait_for(lambda: auxiliary.poll() or caplog.messages)
    assert caplog.messages == ["the simulator: too slow"]


@pytest.mark.parametrize("status", [0, 1])
def test_what_is_said_after_the_end_is_passed_on(caplog, status):
    with ExitStack() as stack:
        auxiliary = start(stack, f"print('warning: it was slow', file=sys.stderr); sys.exit({status})")
        auxiliary.end_front_ends(ended=True)
    assert caplog.messages == ["the simulator: it was slow"]


def test_a_failure_is_one_line_and_told_once(caplog, monkeypatch):
    monkeypatch.setattr(child_process, "_FAILURE_CAUSE_S", 300)
    with pytest.raises(OnboardError, match=r"^the simulator: ZeroDivisionError"), ExitStack() as stack:
        wait_for(start(stack, "1 / 0").poll)
    assert caplog.messages == []
