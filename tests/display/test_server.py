import asyncio
import signal
import socket
import subprocess
import sys
import threading
import urllib.request

import aiohttp
import numpy as np
import pytest

from onboard import wire
from onboard._display import server
from onboard._display.state import DisplayState
from onboard._geometry.earth import to_geodetic
from tests.display.harness import PATIENCE_S, unframe, until
from tests.io.sinks import made


def talk(conversation):
    """Run a conversation on a thread of its own, since Playwright may own this thread's event loop."""
    results = []

    async def run():
        async with asyncio.timeout(PATIENCE_S), aiohttp.ClientSession() as session:
            return await conversation(session)

    def work():
        try:
            results.append(asyncio.run(run()))
        except BaseException as error:
            results.append(error)

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    if isinstance(results[0], BaseException):
        raise results[0]
    return results[0]


async def hear(stream, **wanted):
    while True:
        fields, decibels = unframe(await stream.receive_bytes())
        if wanted.items() <= fields.items():
            return fields, decibels


def test_lines_arrive_in_decibels_with_their_place(display):
    grid = made.grid(-17.0, 179.999, epsg=32760, pixels=2000, side=-1)
    power = made.speckle(20, 2000)
    power[-1, :3] = np.nan, 0, 1e24
    display.send(*made.lines(grid, power), grid, *made.lines(grid, power, first=120))

    async def conversation(session):
        async with session.ws_connect(display.url + "stream") as stream:
            return [await hear(stream, kind="lines") for _ in range(2)]

    (early, _), (late, decibels) = talk(conversation)
    assert [(part["line"], part["lines"]) for part in (early, late)] == [(120, 8), (128, 12)]
    np.testing.assert_allclose(decibels[-1997:], 10 * np.log10(power[-1, 3:]), atol=0.006)
    np.testing.assert_allclose(decibels[-2000:-1997], [np.nan, -299.99, 240], atol=0.006)
    corner, across, along = (np.array(late["tile"][key]) for key in ("corner", "across", "along"))
    lat, lon, _ = to_geodetic(corner + 1500 * across + 100 * along)
    assert made.GEOD.inv(lon, lat, *made.degrees(grid, 1500, 228)[::-1])[2] < 0.02


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "http://127.0.0.1:{port}"}, 101),
        ({"Host": "localhost:{port}", "Origin": "http://localhost:{port}"}, 101),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "other.test:{port}", "Origin": "http://other.test:{port}"}, 403),
    ],
)
def test_only_its_own_page_reads_the_stream(display, headers, status):
    async def conversation(session):
        filled = {name: value.format(port=display.port) for name, value in headers.items()}
        try:
            async with session.ws_connect(display.url + "stream", headers=filled):
                return 101
        except aiohttp.WSServerHandshakeError as error:
            return error.status

    assert talk(conversation) == status


def test_taps_are_subscribed_only_while_a_page_watches(display):
    async def subscribed(wanted):
        while ("tap" in display.topics()) != wanted:
            await asyncio.sleep(0.02)

    async def conversation(session):
        first, second = [await session.ws_connect(display.url + "stream") for _ in range(2)]
        await hear(first, kind="status")
        assert "tap" not in display.topics()
        await first.send_str("taps on")
        await second.send_str("taps on")
        await subscribed(True)
        await first.send_str("taps off")
        display.send(wire.Tap(t_ns=0, view="raw", shape=[2], labels={}, array=np.float32([1, np.nan])))
        assert (await hear(second, kind="tap"))[0]["values"] == [1, None]
        await second.close()
        await subscribed(False)

    talk(conversation)


def test_a_stalled_page_holds_nobody_back_and_costs_no_memory(display):
    grid, power = made.grid(pixels=4000), made.speckle(128, 4000)

    async def conversation(session):
        with socket.create_connection(("127.0.0.1", display.port)) as stalled:
            stalled.sendall(
                b"GET /stream HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: upgrade\r\n"
                b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
            )
            assert b" 101 " in stalled.recv(20)
            async with session.ws_connect(display.url + "stream") as stream:
                display.send(grid)
                for first in range(0, 50 * 128, 128):
                    display.send(*made.lines(grid, power, first, batch=128))
                    await hear(stream, kind="lines", line=first)
            assert display.server.state.queues["lines"].size_bytes < 26e6  # of 51 MB
            await asyncio.to_thread(display.stop)

    talk(conversation)


def test_a_bad_message_is_shown_and_a_new_run_starts_afresh(display):
    async def conversation(session):
        async with session.ws_connect(display.url + "stream") as stream:
            run = (await hear(stream, link="waiting"))[0]["run"]
            display.socket.send_multipart(wire.encode(wire.Health(v=2, t_ns=0, stages={})))
            assert "version 2" in (await hear(stream, link="live"))[0]["problem"]
            display.send(wire.Health(t_ns=0, stages={}), wire.End(t_ns=0))
            await hear(stream, link="ended", run=run)
            display.restart_counters()
            display.send(wire.Health(t_ns=0, stages={}))
            assert (await hear(stream, link="live"))[0]["run"] != run

    talk(conversation)


def test_the_map_of_a_long_flight_stays_small():
    state = DisplayState()
    for step in range(5000):
        platform = made.platform(50 + step * 1e-3, 36)
        state.add(wire.Attitude(t_ns=step, pitch_deg=0, yaw_deg=0, valid=True, platform=platform))
    state.update_map()
    path = np.array(unframe(state.queues["map"].read(0, 1)[0][0])[0]["path"])
    assert len(path) <= 1000
    np.testing.assert_allclose(to_geodetic(path[[0, -1]])[0], [50, 55], atol=0.02)
    assert state.queues["attitude"].size_bytes <= 1 << 19


def test_a_taken_default_port_yields_to_a_free_one(monkeypatch):
    with server.listen("127.0.0.1", 0) as taken:
        monkeypatch.setattr(server, "DEFAULT_PORT", taken.getsockname()[1])
        with server.listen("127.0.0.1", None) as other:
            assert other.getsockname()[1] != server.DEFAULT_PORT


def test_the_command(display):
    command = [sys.executable, "-m", "onboard", "display", display.endpoint, "--listen"]
    busy = subprocess.run([*command, str(display.port)], capture_output=True, text=True)
    assert busy.returncode == 1
    assert "in use" in busy.stderr
    assert len(busy.stderr.splitlines()) == 1
    with subprocess.Popen([*command, "0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            url = process.stdout.readline().split()[-1]
            assert url.startswith("http://127.0.0.1:")
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
                assert b"<title>onboard" in response.read()
        finally:
            process.send_signal(signal.SIGTERM)
        until(lambda: process.poll() is not None)
    assert process.returncode == 0
