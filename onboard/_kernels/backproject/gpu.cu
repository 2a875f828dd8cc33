// Plain back-projection of any pulses onto any pixels.

#include "common.cuh"
#include "projection.cuh"

constexpr int SIDE = 16, THREADS = SIDE * SIDE;

// A block of (SIDE, SIDE) threads for each patch, on a grid of (pixels, lines).
extern "C" __global__ void backproject(
    const float2* profiles, int pulses, int samples, const double* antenna_m, const double* near_m,
    double samples_per_m, double turns_per_m, const double* pixels_m, int lines, int pixels, float2* image) {
    __shared__ PreparedPulse prepared[THREADS];
    const int me = threadIdx.y * SIDE + threadIdx.x, left = blockIdx.x * SIDE, top = blockIdx.y * SIDE;
    const int pixel = left + threadIdx.x, line = top + threadIdx.y;
    const int middle = min(top + SIDE / 2, lines - 1) * pixels + min(left + SIDE / 2, pixels - 1);
    const int index = min(line, lines - 1) * pixels + min(pixel, pixels - 1);
    const double *centre_m = pixels_m + 3LL * middle, *mine_m = pixels_m + 3LL * index;
    const Vector offset_m = {
        (float)(mine_m[0] - centre_m[0]), (float)(mine_m[1] - centre_m[1]), (float)(mine_m[2] - centre_m[2])};
    const float last = (samples - 1) * (1.0f - 2e-7f);
    float2 sums[2] = {};
    for (int first = 0; first < pulses; first += THREADS) {
        if (const int pulse = first + me; pulse < pulses) {
            const LineOfSight los =
                line_of_sight(antenna_m + 3 * pulse, centre_m, near_m[pulse], 0.0, samples_per_m, turns_per_m);
            prepared[me] = {los, me * samples, {1.0f, 0.0f}};
        }
        __syncthreads();
        project(profiles + (long long)first * samples, last, prepared, min(THREADS, pulses - first), offset_m,
                samples_per_m, turns_per_m, sums);
        __syncthreads();
    }
    if (pixel < pixels && line < lines) image[index] = sums[0];
}
