// The inner loop of back-projection: pulses summed onto a small patch of pixels.
//
// float32 cannot hold the phase of a range of kilometres. So one thread for each pulse finds the range
// to the patch's centre in float64, and the loop over pixels and pulses takes float32 steps from that.

struct Vector {
    float x, y, z;
};
__device__ inline Vector operator+(Vector a, Vector b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
__device__ inline Vector operator*(Vector a, float b) { return {a.x * b, a.y * b, a.z * b}; }
__device__ inline float dot(Vector a, Vector b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
__device__ inline Vector cross(Vector a, Vector b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}
template <typename Number>
__device__ inline Vector vector_at(const Number* at) {
    return {(float)at[0], (float)at[1], (float)at[2]};
}

// From the antenna to a patch's centre.
struct LineOfSight {
    Vector vector_m;
    float range_m, sample, turns;
};

// The pulse's first sample is at the range `near_m`, and its phase counts from `zero_m`.
__device__ inline LineOfSight line_of_sight(
    const double* antenna_m, const double* centre_m, double near_m, double zero_m, double samples_per_m,
    double turns_per_m) {
    const double d[3] = {centre_m[0] - antenna_m[0], centre_m[1] - antenna_m[1], centre_m[2] - antenna_m[2]};
    const double range_m = sqrt(d[0] * d[0] + d[1] * d[1] + d[2] * d[2]);
    const double sample = (range_m - near_m) * samples_per_m, turns = (range_m - zero_m) * turns_per_m;
    return {vector_at(d), (float)range_m, (float)sample, (float)(turns - floor(turns))};
}

// How much further than the centre a pixel is, free of cancellation.
__device__ inline float range_step(const LineOfSight& los, Vector offset_m) {
    const float more = 2.0f * dot(offset_m, los.vector_m) + dot(offset_m, offset_m);
    return more / (sqrtf(more + los.range_m * los.range_m) + los.range_m);
}

// A pulse, ready for the pixels. The alignment lets a thread read it from shared memory in three loads.
struct alignas(16) PreparedPulse {
    LineOfSight los;
    int start;         // of its samples
    float weights[2];  // in the two sums
};
using Ready = PreparedPulse;

__device__ inline float2 blend(float2 a, float2 b, float share) { return a + (b - a) * share; }

// Adds `count` pulses to a pixel's two `sums`. Sample indices are held between 0 and `last`, and the sample
// after is read too.
__device__ inline void project(
    const float2* __restrict__ echoes, float last, const PreparedPulse* prepared, int count, Vector offset_m,
    float per_m, float turns_per_m, float2* sums) {
    for (int n = 0; n < count; ++n) {
        const PreparedPulse pulse = prepared[n];
        const float step_m = range_step(pulse.los, offset_m);
        const float sample = fminf(fmaxf(pulse.los.sample + step_m * per_m, 0.0f), last), below = floorf(sample);
        const float2* at = echoes + (pulse.start + (int)below);
        const float2 echo = blend(at[0], at[1], sample - below) * phasor(pulse.los.turns + step_m * turns_per_m);
        sums[0] = sums[0] + echo * pulse.weights[0];
        sums[1] = sums[1] + echo * pulse.weights[1];
    }
}
