// The inner loop of back-projection: rows of echoes summed onto a small patch of nodes.
//
// float32 cannot hold the phase of a range of kilometres. So one thread for each row finds the range
// to the patch's centre in float64, and the loop over nodes and rows takes float32 steps from that.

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

// From a row's antenna to a patch's centre.
struct Sight {
    Vector ray;
    float range_m, place, turns;
};

__device__ inline Sight sight_of(
    const double* antenna_m, const double* centre_m, double near_m, double samples_per_m, double turns_per_m) {
    const double ray[3] = {centre_m[0] - antenna_m[0], centre_m[1] - antenna_m[1], centre_m[2] - antenna_m[2]};
    const double range_m = sqrt(ray[0] * ray[0] + ray[1] * ray[1] + ray[2] * ray[2]);
    const double place = (range_m - near_m) * samples_per_m, turns = range_m * turns_per_m;
    return {vector_at(ray), (float)range_m, (float)place, (float)(turns - floor(turns))};
}

// How much further than the centre a node is, free of cancellation.
__device__ inline float range_step(const Sight& sight, Vector node) {
    const float more = 2.0f * dot(node, sight.ray) + dot(node, node);
    return more / (sqrtf(more + sight.range_m * sight.range_m) + sight.range_m);
}

// A row, ready for the nodes. The alignment lets a thread read it from shared memory in three loads.
struct alignas(16) Ready {
    Sight sight;
    int start;         // of its samples, or -1 to leave it out
    float share;       // to take from the `samples` that follow those
    float weights[2];  // in the two sums
};

__device__ inline float2 blend(float2 a, float2 b, float share) { return a + (b - a) * share; }

// Adds `count` rows to a node's two `sums`. Places are held between 0 and `last`, and the sample after
// is read too. Every thread takes the same branches.
__device__ inline void project(
    const float2* __restrict__ echoes, int samples, float last, const Ready* ready, int count, Vector node,
    float per_m, float turns_per_m, float2* sums) {
    for (int n = 0; n < count; ++n) {
        const Ready row = ready[n];
        if (row.start < 0) continue;
        const float step_m = range_step(row.sight, node);
        const float place = fminf(fmaxf(row.sight.place + step_m * per_m, 0.0f), last), below = floorf(place);
        const float2* at = echoes + (row.start + (int)below);
        float2 echo = blend(at[0], at[1], place - below);
        if (row.share > 0.0f) echo = blend(echo, blend(at[samples], at[samples + 1], place - below), row.share);
        echo = echo * phasor(row.sight.turns + step_m * turns_per_m);
        sums[0] = sums[0] + echo * row.weights[0];
        sums[1] = sums[1] + echo * row.weights[1];
    }
}
