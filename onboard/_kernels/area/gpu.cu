// Single looks, each with its own run of pulses and its own weights.

#include "common.cuh"
#include "projection.cuh"

constexpr int MOST_PREPARED = 256;  // pulses at a time, which leaves shared memory for other blocks

// A block for each look, with a thread for each pixel of its tile. The ring holds under 2^31 samples.
extern "C" __global__ void __launch_bounds__(MOST_PIXELS) sum_looks(
    const float2* ring, int slots, int stride, int samples, int slot, const double* antenna_m, double near_m,
    double samples_per_m, double turns_per_m, const double* centre_m, const float* offset_m, const int* first,
    const int* bounds, const float* weights, float2* image) {
    __shared__ PreparedPulse prepared[MOST_PREPARED];
    const int look = blockIdx.x, me = threadIdx.x, size = blockDim.x, count = bounds[look + 1] - bounds[look];
    const float* mine_m = offset_m + 3LL * look * size + me;
    const Vector pixel_m = {mine_m[0], mine_m[size], mine_m[2 * size]};
    const float last = (samples - 1) * (1.0f - 2e-7f);
    float2 sums[2] = {};
    const int run = min(size, MOST_PREPARED);
    for (int done = 0; done < count; done += run) {
        if (const int n = done + me; me < run && n < count) {
            const int pulse = first[look] + n;
            const LineOfSight los =
                line_of_sight(antenna_m + 3 * pulse, centre_m + 3 * look, near_m, 0.0, samples_per_m, turns_per_m);
            prepared[me] = {los, (slot + pulse) % slots * stride, {weights[bounds[look] + n], 0.0f}};
        }
        __syncthreads();
        project(ring, last, prepared, min(run, count - done), pixel_m, samples_per_m, turns_per_m, sums);
        __syncthreads();
    }
    image[(long long)look * size + me] = sums[0];
}
