"""`--hold` and the command that reopens a page, on the workers of `onboard run`."""

import re
import shlex
import signal
from dataclasses import replace

import psutil
import pytest
from playwright.sync_api import expect

from tests.display import screen
from tests.runtime import radar
from tests.runtime.harness import Consumer, FrontEnd, Program, Run, owning, wait_for


@pytest.fixture
def own():
    with owning() as own:
        yield own


def start(own, folder, messages):
    front_end = own(FrontEnd())
    run = own(Run(folder, front_end.endpoint, "--hold", "--display-address", 0, "--group", "all"))
    consumer = own(Consumer(run.publish))
    front_end.play(messages)
    run.await_log("the display is at")
    return front_end, run, consumer, re.search(r"http://\S+", run.log)[0]


def faulty_flight():
    """No altimeter at first, then clipped samples, then 2.5 s of lost pulses, and a restart."""

    def spoil(message):
        clipped = replace(message, array=(message.array.astype(int) * 400).clip(-32768, 32767).astype("<i2"))
        return None if 6 < message.due_s < 8.5 else clipped if 4 < message.due_s < 4.1 else message

    first = radar.changed(radar.flight(11)[:-1], "pulses", spoil)
    first = radar.changed(first, "altimeter", lambda message: message if message.due_s > 3 else None)
    return [*(each.but(run=1) for each in first), *(each.but(run=2) for each in radar.flight(16, 14))]


def test_the_page_outlasts_the_run_with_all_its_faults_and_opens_again(tmp_path, own, page):
    *flight, end = faulty_flight()
    front_end, run, _, url = start(own, tmp_path, flight)
    page.goto(url)
    alerts = "without an altimeter", "reach full scale", "front-end restarted"
    for words in alerts:
        expect(page.locator("#sentences")).to_contain_text(words)
    front_end.join()
    front_end.socket.send_multipart(end.frames())
    expect(page.locator("#link")).to_have_text("Finished")
    (printed,) = re.findall(r"to see it in a browser: (.*)", run.log)
    expect(page.locator("#reopen-command")).to_have_text(printed)
    assert len(run.family()) == 1
    run.process.send_signal(signal.SIGINT)
    run.wait()

    words = shlex.split(printed)
    again = own(Program(tmp_path / "again", *words[words.index("display") :], "--listen", 0))
    page.goto(wait_for(lambda: again.printed).split()[-1])
    for words in alerts:
        expect(page.locator("#event-list")).to_contain_text(words)
    expect(page.locator("#event-list")).not_to_contain_text("Coasting")
    page.get_by_role("button", name=re.compile(r"2\.\d s Gap")).first.click()
    screen.await_text(page, "gap")
    again.process.send_signal(signal.SIGINT)
    again.wait()


def test_a_failed_run_is_held_as_failed(tmp_path, own, page):
    _, run, consumer, url = start(own, tmp_path, radar.flight(3)[:-1])
    page.goto(url)
    wait_for(lambda: consumer.stages["synthesis"]["out"])
    psutil.Process(consumer.stages["synthesis"]["pid"]).kill()
    run.await_log("the page stays at")
    page.reload()
    expect(page.locator("#link")).to_have_text("Failed")
    expect(page.locator("#sentences p").first).to_contain_text("was killed by SIGKILL")
    assert [each["load"] for each in consumer.stages.values()] == [0] * len(consumer.stages)
    assert "SIGKILL" in consumer.of("end")[0]["failure"]
    run.process.send_signal(signal.SIGINT)
    run.wait(1)


def test_a_signal_in_flight_ends_the_page_too(tmp_path, own):
    _, run, consumer, _ = start(own, tmp_path, radar.flight(1)[:-1])
    wait_for(lambda: consumer.stages["intake"]["in"])
    run.process.send_signal(signal.SIGTERM)
    assert run.finish()["ended_by"] == "terminate"
    assert "to see it in a browser" in run.log
