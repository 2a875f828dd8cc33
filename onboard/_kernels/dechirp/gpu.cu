// FMCW compression around cuFFT: combine, (forward), cut_beats.
// Each launch takes some entries of the tables, from `first` on.

#include "common.cuh"

extern "C" __global__ void combine(
    const float* sweeps, int samples, int parts, const float2* window, const int* sources,
    const float2* factors, const float* polynomials, int first, int length, float2* work) {
    const int entry = first + blockIdx.x, k = column();
    if (k >= length) return;
    float2 sum = zero();
    if (k < samples) {
        const float x = (2 * k + 1) / (float)samples - 1.0f;
        for (int tap = entry * TAPS; tap < (entry + 1) * TAPS; tap++) {
            if (power_of(factors[tap]) == 0.0f) continue;
            float weight = 0.0f;
            for (int term = TERMS; term--;) weight = weight * x + polynomials[tap * TERMS + term];
            const float* sample = sweeps + ((long long)sources[tap] * samples + k) * parts;
            sum = sum + make_float2(sample[0], parts == 2 ? sample[1] : 0.0f) * factors[tap] * weight;
        }
        sum = sum * window[k];
    }
    work[blockIdx.x * length + k] = sum;
}

extern "C" __global__ void cut_beats(
    const float2* work, const int* bins, const float2* scales, const int* rows, int first, int length,
    int gates, float2* out) {
    const int entry = first + blockIdx.x, gate = column();
    if (gate >= gates) return;
    out[(long long)rows[entry] * gates + gate] = work[blockIdx.x * length + bins[gate]] * scales[gate];
}
