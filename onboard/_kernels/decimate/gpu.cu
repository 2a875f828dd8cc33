// The decimating filter. `sums` is (slots, gates), and each thread owns one gate.

#include "common.cuh"

// Pulses that share a slot are summed in registers first.
extern "C" __global__ void add(
    const float2* __restrict__ data, int pulses, int gates, const float* turns, const float* hz,
    const float* dt_s, const int* slot, const float* taps, int slots,
    float2* __restrict__ sums) {
    const int gate = column();
    if (gate >= gates) return;
    const float gate_turns = turns[gate], gate_hz = hz[gate];
    for (int n = 0; n < pulses;) {
        const int first = slot[n];
        int stop = n + 1;
        while (stop < pulses && slot[stop] == first) ++stop;
        float2 held[DECIMATION_TAPS] = {};
#pragma unroll 4  // with few threads, only loads that are under way together hide their latency
        for (; n < stop; ++n) {
            const float back = gate_hz * dt_s[n] + gate_turns;
            const float2 turned = data[(long long)n * gates + gate] * phasor(-back);
#pragma unroll
            for (int j = 0; j < DECIMATION_TAPS; ++j) held[j] = held[j] + turned * taps[n * DECIMATION_TAPS + j];
        }
#pragma unroll
        for (int j = 0; j < DECIMATION_TAPS; ++j) {
            const int at = (first + j) % slots * gates + gate;
            sums[at] = sums[at] + held[j];
        }
    }
}

extern "C" __global__ void take(
    float2* sums, int slots, int gates, const int* slot, int pulses, const float* turns, float2* out) {
    const int gate = column();
    if (gate >= gates) return;
    for (int m = 0; m < pulses; ++m) {
        const int at = slot[m] * gates + gate;
        out[(long long)m * gates + gate] = sums[at] * phasor(turns[m * gates + gate]);
        sums[at] = zero();
    }
}
