"""A consumer: prints each mover, and each block of image lines with its latency.

python examples/consumer.py tcp://127.0.0.1:5556 &
onboard demo --publish tcp://127.0.0.1:5556
"""

import sys
import time

import msgpack
import numpy as np
import zmq

socket = zmq.Context().socket(zmq.SUB)
# Without these it would wait for ever if the processor's host lost power and started again.
socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 1, 1
socket.connect(sys.argv[1])
socket.subscribe(b"")
while True:
    topic, packed, *array = socket.recv_multipart()
    keys = msgpack.unpackb(packed)
    if topic == b"image":
        power = np.frombuffer(array[0], "<f4").reshape(keys["lines"], keys["pixels"])
        peak = np.nan_to_num(power).max()
        latency_s = (time.time_ns() - (keys.get("source_sent_ns") or keys["sent_ns"])) / 1e9
        print(f"{keys['lines']} lines from {keys['line']}: peak {peak:.3g}, latency {latency_s:.3f} s")
    elif topic == b"detections":
        for target in keys["targets"]:
            print("mover {track} at {lat_deg:.5f}, {lon_deg:.5f}: {radial_mps:+.1f} m/s".format(**target))
    elif topic == b"end":
        break
