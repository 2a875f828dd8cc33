/* A complete front-end: an X-band radar flies north for six seconds, past one reflector.
 *
 *   cc -O2 examples/front_end.c -o front_end -lzmq -lm     # Debian: apt install libzmq3-dev
 *   ./front_end tcp://127.0.0.1:5555 &
 *   onboard run --source tcp://127.0.0.1:5555 --out runs/example
 *
 * It needs no msgpack library: each type that it writes takes a line.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

enum { PRF = 1000, BATCH = 50, SAMPLES = 256, SPEED = 50, HEIGHT = 1000, BEAMWIDTH = 3 };
static const double C = 299792458, CARRIER = 10e9, RATE = 60e6, BAND = 50e6, LENGTH = 2e-6, DELAY = 9e-6;
static uint8_t packed[1024], *at; /* the map being written; enlarge it with BATCH */
static int16_t iq[BATCH][SAMPLES][2]; /* sent as it is, so the machine must be little-endian */
static void *out;

static void put(int tag, uint64_t bits, int bytes) { for (*at++ = tag; bytes--;) *at++ = bits >> 8 * bytes; }
static void text(const char *s) { put(0xd9, strlen(s), 1); while (*s) *at++ = *s++; }
static void real(double x) { uint64_t bits; memcpy(&bits, &x, 8); put(0xcb, bits, 8); }
static void whole(int64_t n) { put(0xd3, n, 8); }
static void list(int items) { put(0xdc, items, 2); }
static void map(int pairs) { put(0xde, pairs, 2); }
#define KEY(name, type, value) (text(name), type(value))

static void begin(int own_keys, int64_t seq, int64_t t_ns) {
    at = packed;
    map(3 + own_keys), KEY("v", whole, 1), KEY("seq", whole, seq), KEY("t_ns", whole, t_ns);
}

static void publish(const char *topic, const void *array, size_t bytes) {
    zmq_send(out, topic, strlen(topic), ZMQ_SNDMORE);
    zmq_send(out, packed, at - packed, array ? ZMQ_SNDMORE : 0);
    if (array) zmq_send(out, array, bytes, 0);
}

/* Stands in for the converter. The reflector is 1,200 m east and 150 m north of the start. */
static void receive(int pulse, int16_t (*row)[2]) {
    double ahead = 150 - (double)SPEED * pulse / PRF, range = hypot(ahead, hypot(1200, HEIGHT));
    double x = M_PI * 0.886 * ahead / range / (BEAMWIDTH * M_PI / 180), beam = x ? pow(sin(x) / x, 2) : 1;
    for (int k = 0; k < SAMPLES; k++) {
        double t = DELAY + k / RATE - 2 * range / C, echo = t >= 0 && t < LENGTH ? 500 * beam : 0;
        double phase = M_PI * BAND / LENGTH * pow(t - LENGTH / 2, 2) - 4 * M_PI * range * CARRIER / C;
        row[k][0] = lrint(echo * cos(phase)) + rand() % 61 - 30;
        row[k][1] = lrint(echo * sin(phase)) + rand() % 61 - 30;
    }
}

int main(int argc, char **argv) {
    int yes = 1;
    if (argc != 2) return fprintf(stderr, "usage: %s ENDPOINT\n", argv[0]), 2;
    out = zmq_socket(zmq_ctx_new(), ZMQ_XPUB);
    zmq_setsockopt(out, ZMQ_XPUB_NODROP, &yes, sizeof yes); /* lossless; a real radar uses ZMQ_PUB */
    if (zmq_bind(out, argv[1])) return perror(argv[1]), 1;
    zmq_recv(out, packed, sizeof packed, 0); /* the processor subscribes when it is ready */
    int64_t t_ns = time(NULL) * INT64_C(1000000000), interval_ns = 1000000000 / PRF;

    for (int first = 0; first < 6 * PRF; first += BATCH, t_ns += BATCH * interval_ns) {
        if (first % PRF == 0) {
            begin(9, first / PRF, t_ns);
            KEY("carrier_hz", real, CARRIER), KEY("sample_rate_hz", real, RATE), KEY("look", text, "right");
            KEY("az_beamwidth_deg", real, BEAMWIDTH), KEY("el_beamwidth_deg", real, 30);
            KEY("el_boresight_deg", real, 50), KEY("squint_deg", real, 0), text("lossless"), put(0xc3, 0, 0); /* true */
            KEY("waveform", map, 4), KEY("kind", text, "lfm"), KEY("slope", text, "up");
            KEY("bandwidth_hz", real, BAND), KEY("duration_s", real, LENGTH);
            publish("radar", NULL, 0);
        }
        begin(4, first / BATCH, t_ns); /* a degree of latitude is 111,149.2 m here, at this height */
        KEY("lat_deg", real, 45 + (double)SPEED * first / PRF / 111149.2), KEY("lon_deg", real, 7.5);
        KEY("height_m", real, HEIGHT), KEY("vel_enu_mps", list, 3), real(0), real(SPEED), real(0);
        publish("gps", NULL, 0);
        begin(1, first / BATCH, t_ns), KEY("height_m", real, HEIGHT);
        publish("altimeter", NULL, 0);
        begin(5, first / BATCH, t_ns);
        KEY("first", whole, first), KEY("samples", whole, SAMPLES), KEY("format", text, "ci16");
        KEY("delay_s", real, DELAY), KEY("pulse_t_ns", list, BATCH);
        for (int i = 0; i < BATCH; i++) whole(t_ns + i * interval_ns), receive(first + i, iq[i]);
        publish("pulses", iq, sizeof iq);
    }
    begin(1, 0, t_ns), KEY("pulses_sent", whole, 6 * PRF);
    publish("end", NULL, 0);
    zmq_recv(out, packed, sizeof packed, 0); /* the processor unsubscribes when it has taken everything */
    return 0;
}
