// Pulse-pair correlations. Threads run along the gates, and SHARES of them share each gate's sum.

#include "common.cuh"

constexpr int GATES = 32, SHARES = 8;

// Blocks of (GATES, SHARES) threads, on a grid of (lags, groups of gates).
extern "C" __global__ void correlate(
    const float2* before, int held, const float2* data, int gates, const int* pairs, const float2* weights,
    int count, float2* out) {
    __shared__ float2 sums[SHARES][GATES];
    const int lag = blockIdx.x, gate = column();
    float2 sum = zero();
    for (int i = lag * count + threadIdx.y; gate < gates && i < (lag + 1) * count; i += SHARES) {
        const long long first = pairs[2 * i], second = pairs[2 * i + 1];
        const float2 a = first < held ? before[first * gates + gate] : data[(first - held) * gates + gate];
        const float2 b = second < held ? before[second * gates + gate] : data[(second - held) * gates + gate];
        sum = sum + weights[i] * (conjugate(a) * b);
    }
    sums[threadIdx.y][threadIdx.x] = sum;
    __syncthreads();
    if (threadIdx.y == 0 && gate < gates) {
        for (int share = 1; share < SHARES; ++share) sum = sum + sums[share][threadIdx.x];
        out[lag * gates + gate] = sum;
    }
}
