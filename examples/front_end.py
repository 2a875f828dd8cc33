"""A complete front-end: an X-band radar flies north for six seconds, past one reflector.

python examples/front_end.py tcp://127.0.0.1:5555 &
onboard run --source tcp://127.0.0.1:5555 --out runs/example
"""

import sys
import time
from collections import Counter

import msgpack
import numpy as np
import zmq

C, CARRIER, RATE, BAND, LENGTH, PRF, BATCH, SAMPLES = 299_792_458, 10e9, 60e6, 50e6, 2e-6, 1000, 50, 256
SPEED, HEIGHT, DELAY, BEAMWIDTH = 50, 1000, 9e-6, 3
CHIRP = {"kind": "lfm", "bandwidth_hz": BAND, "duration_s": LENGTH, "slope": "up"}
RADAR = {"carrier_hz": CARRIER, "sample_rate_hz": RATE, "waveform": CHIRP, "squint_deg": 0, "lossless": True}
BEAM = {"look": "right", "az_beamwidth_deg": BEAMWIDTH, "el_beamwidth_deg": 30, "el_boresight_deg": 50}
LAYOUT = {"samples": SAMPLES, "format": "ci16", "delay_s": DELAY}

socket = zmq.Context().socket(zmq.XPUB)
socket.setsockopt(zmq.XPUB_NODROP, 1)  # lossless: `send` waits for a slow reader. A real radar uses PUB.
socket.bind(sys.argv[1])
socket.recv()  # the processor subscribes when it is ready
counts, start_ns, random = Counter(), time.time_ns(), np.random.default_rng(1)


def send(topic, t_ns, *array, **keys):
    keys |= {"v": 1, "seq": counts[topic], "t_ns": t_ns, "sent_ns": time.time_ns()}
    socket.send_multipart([topic.encode(), msgpack.packb(keys), *array])
    counts[topic] += 1


def receive(pulses):
    """Stands in for the converter. The reflector is 1,200 m east and 150 m north of the start."""
    ahead = 150 - SPEED * pulses[:, None] / PRF
    distance = np.sqrt(ahead**2 + 1200**2 + HEIGHT**2)
    t = DELAY + np.arange(SAMPLES) / RATE - 2 * distance / C
    phase = np.pi * BAND / LENGTH * (t - LENGTH / 2) ** 2 - 4 * np.pi * distance * CARRIER / C
    echo = 500 * np.sinc(0.886 * ahead / distance / np.radians(BEAMWIDTH)) ** 2 * (t >= 0) * (t < LENGTH)
    iq = np.stack([echo * np.cos(phase), echo * np.sin(phase)], axis=-1)
    return random.normal(iq, 20).round().astype("<i2").tobytes()


for first in range(0, 6 * PRF, BATCH):
    pulses = np.arange(first, first + BATCH)
    times = (start_ns + pulses * 10**9 // PRF).tolist()
    if first % PRF == 0:
        send("radar", times[0], **RADAR, **BEAM)
    lat_deg = 45 + SPEED * first / PRF / 111_149.2  # metres in a degree, at this latitude and height
    send("gps", times[0], lat_deg=lat_deg, lon_deg=7.5, height_m=HEIGHT, vel_enu_mps=[0, SPEED, 0])
    send("altimeter", times[0], height_m=HEIGHT)
    send("pulses", times[0], receive(pulses), first=first, pulse_t_ns=times, **LAYOUT)
send("end", times[-1], pulses_sent=6 * PRF)
socket.recv()  # the processor unsubscribes when it has taken everything
