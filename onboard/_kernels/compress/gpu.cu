// Pulse compression around cuFFT: condition, (forward), filter, (inverse), cut_gates.
// Each launch takes some pulses of a block, from `first` on; the per-pulse tables cover the block.

#include "common.cuh"

constexpr int THREADS = 128;

// A block of THREADS threads for each pulse. `words` holds pairs of int16, or of float32.
// `levels` is (3, pulses): mean power, peak power, clipped samples.
extern "C" __global__ void condition(
    const int* words, int is_float, int samples, float a, float b, float c, float d, float clip_counts,
    const float2* tones, int tone_count, const float2* mixer, int first, int pulses, int length,
    float2* work, float* levels) {
    __shared__ float2 shares[THREADS];
    __shared__ float totals[THREADS], peaks[THREADS], clips[THREADS];
    const int me = threadIdx.x, start = blockIdx.x * samples;
    float2* row = work + blockIdx.x * length;

    // A thread keeps to its own samples throughout, so only the sums need barriers.
    float clipped = 0.0f;
    for (int n = me; n < samples; n += THREADS) {
        float i, q;
        if (is_float) {
            i = __int_as_float(words[2 * (start + n)]);
            q = __int_as_float(words[2 * (start + n) + 1]);
        } else {
            i = (short)words[start + n];
            q = words[start + n] >> 16;
        }
        clipped += fabsf(i) >= clip_counts || fabsf(q) >= clip_counts;
        row[n] = make_float2(i + a, b + c * i + d * q);
    }
    for (int n = samples + me; n < length; n += THREADS) row[n] = zero();

    for (const float2* tone = tones; tone != tones + tone_count * samples; tone += samples) {
        const float2* probe = tone + tone_count * samples;  // the probes follow the tones
        float2 share = zero();
        for (int n = me; n < samples; n += THREADS) share = share + row[n] * conjugate(probe[n]);
        shares[me] = share;
        __syncthreads();
        for (int half = THREADS / 2; half; half /= 2) {
            if (me < half) shares[me] = shares[me] + shares[me + half];
            __syncthreads();
        }
        share = shares[0];
        __syncthreads();
        for (int n = me; n < samples; n += THREADS) row[n] = row[n] - share * tone[n];
    }

    float total = 0.0f, peak = 0.0f;
    for (int n = me; n < samples; n += THREADS) {
        total += power_of(row[n]);
        peak = fmaxf(peak, power_of(row[n]));
        if (mixer) row[n] = row[n] * mixer[n];
    }
    totals[me] = total, peaks[me] = peak, clips[me] = clipped;
    __syncthreads();
    for (int half = THREADS / 2; half; half /= 2) {
        if (me < half) {
            totals[me] += totals[me + half];
            peaks[me] = fmaxf(peaks[me], peaks[me + half]);
            clips[me] += clips[me + half];
        }
        __syncthreads();
    }
    if (me == 0) {
        const int pulse = first + blockIdx.x;
        levels[pulse] = totals[0] / samples;
        levels[pulses + pulse] = peaks[0];
        levels[2 * pulses + pulse] = clips[0];
    }
}

extern "C" __global__ void filter(
    const float2* spectra, const int* filters, const float* delays, int first, int length, float2* work) {
    const int pulse = first + blockIdx.x, bin = column();
    if (bin >= length) return;
    float2 factor = spectra[filters[pulse] * length + bin];
    if (delays[pulse] != 0.0f) {
        const float frequency = (2 * bin < length ? bin : bin - length) / (float)length;
        factor = factor * phasor(-frequency * delays[pulse]);
    }
    work[blockIdx.x * length + bin] = work[blockIdx.x * length + bin] * factor;
}

extern "C" __global__ void cut_gates(
    const float2* work, const int* rows, const float2* scales, int first, int length, int low, int high,
    int gates, float2* out) {
    const int pulse = first + blockIdx.x, gate = column();
    if (gate >= gates) return;
    const bool whole = low <= gate && gate < high;
    out[(long long)rows[pulse] * gates + gate] =
        whole ? work[blockIdx.x * length + gate] * scales[pulse] * (1.0f / length) : zero();
}
