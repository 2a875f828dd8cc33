"""A model of a 16-bit range compressor, which loads its taps from `onboard export --stage compress`.

python examples/mock_compressor.py v.coefficients.npz v.input.npz device.npz
python examples/mock_compressor.py v.coefficients.npz tcp://127.0.0.1:5601 tcp://127.0.0.1:5602

With two endpoints it subscribes at the first and publishes at the second. It passes the other topics on,
so it serves both as a device beside the chain and as a front-end. `--drop 8` leaves eight taps out.
"""

import argparse
import math

import msgpack
import numpy as np
import zmq

FULL_SCALE = 32767


class Compressor:
    """16-bit taps, an exact accumulator, and 16-bit results with an exponent for each pulse."""

    def __init__(self, coefficients, drop=0):
        taps = coefficients["data"].astype(complex)  # (code shifts, taps)
        self.lags, self.tap_scale = coefficients["lag_samples"], FULL_SCALE / np.abs(taps).max()
        self.taps = np.round(taps * self.tap_scale)
        middle = (len(self.lags) - drop) // 2
        self.taps[:, middle : middle + drop] = 0
        self.gates = int(coefficients["gates"])
        self.length = 2 ** math.ceil(math.log2(self.gates + 2 * len(self.lags)))
        circular = np.zeros((len(taps), self.length), complex)
        circular[:, -self.lags] = self.taps
        self.spectra = np.fft.fft(circular)

    def __call__(self, pulses, shifts):
        """(pulses, receivers, samples) to int16 (pulses, receivers, gates, 2), and each scale in dB."""
        filters = self.spectra[shifts % len(self.spectra), None]
        spectra = np.fft.fft(pulses.astype(complex), self.length) * filters
        sums = np.round(np.fft.ifft(spectra)[..., : self.gates])  # what a multiplier-accumulator would hold
        iq = np.stack([sums.real, sums.imag], axis=-1)
        step = 2 ** np.ceil(np.log2(np.maximum(np.abs(iq).max(axis=(1, 2, 3)) / FULL_SCALE, 1)))
        return np.round(iq / step[:, None, None, None]).astype("<i2"), 20 * np.log10(step / self.tap_scale)


def convert(compressor, source, target):
    vectors = np.load(source)
    data, scale_db = compressor(vectors["data"][:, None], vectors["shift"])
    kept = {
        key: vectors[key] for key in ("t_ns", "channel", "receiver", "from_ns", "to_ns") if key in vectors
    }
    np.savez(target, data=data[:, 0], attenuation_db=vectors["attenuation_db"] + scale_db, **kept)


def serve(compressor, bandwidth_hz, source, target):
    context = zmq.Context()
    inward, outward = context.socket(zmq.SUB), context.socket(zmq.XPUB)
    outward.setsockopt(zmq.XPUB_NODROP, 1)
    outward.bind(target)
    outward.recv()  # take nothing until the results have a reader
    inward.subscribe(b"")
    inward.connect(source)
    topic = None
    while topic != b"end":
        topic, packed, *array = inward.recv_multipart()
        keys = msgpack.unpackb(packed)
        if topic == b"radar":
            keys |= {
                "waveform": {"kind": "compressed", "bandwidth_hz": bandwidth_hz, "tapered": True},
                "full_scale_counts": None,
            }
        elif topic == b"pulses":
            iq = np.frombuffer(array[0], "<i2" if keys["format"] == "ci16" else "<f4")
            pulses = iq.astype(float).view(complex).reshape(len(keys["pulse_t_ns"]), -1, keys["samples"])
            data, scale_db = compressor(pulses, np.array(keys.pop("shift", None) or [0]))
            attenuation_db = (scale_db + (keys.get("attenuation_db") or 0)).tolist()
            keys |= {"samples": compressor.gates, "format": "ci16", "attenuation_db": attenuation_db}
            array = [data.tobytes()]
        outward.send_multipart([topic, msgpack.packb(keys), *array])
    outward.poll(10_000)  # the reader unsubscribes when it has taken everything


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("coefficients", "source", "target"):
        parser.add_argument(name)
    parser.add_argument("--drop", type=int, default=0, help="how many taps to leave out")
    arguments = parser.parse_args()
    loaded = np.load(arguments.coefficients)
    device = Compressor(loaded, arguments.drop)
    if "://" in arguments.source:
        serve(device, float(loaded["bandwidth_hz"]), arguments.source, arguments.target)
    else:
        convert(device, arguments.source, arguments.target)
