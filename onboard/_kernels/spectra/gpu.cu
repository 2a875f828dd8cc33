// Doppler spectra around cuFFT: gather, (forward), then square and detect, or sample.
// Spectra are (gates, points): gather transposes the CPI through shared memory, so that cuFFT reads
// contiguous rows.

#include "common.cuh"

constexpr int TILE = 32, TILE_ROWS = 8, THREADS = 128;
constexpr float LN2 = 0.69314718f;

// Tapers and transposes one piece, which starts at pulse `first` of the CPI.
// Blocks of (TILE, TILE_ROWS) threads, on a grid of tiles: (rows, gates).
extern "C" __global__ void gather(
    const float2* piece, int rows, int gates, const float2* taper, int first, int points, float2* work) {
    __shared__ float2 tile[TILE][TILE + 1];  // the spare column staggers the banks
    for (int j = threadIdx.y; j < TILE; j += TILE_ROWS) {
        const int row = blockIdx.x * TILE + j, gate = blockIdx.y * TILE + threadIdx.x;
        if (row < rows && gate < gates) tile[j][threadIdx.x] = piece[row * gates + gate] * taper[first + row];
    }
    __syncthreads();
    for (int j = threadIdx.y; j < TILE; j += TILE_ROWS) {
        const int row = blockIdx.x * TILE + threadIdx.x, gate = blockIdx.y * TILE + j;
        if (row < rows && gate < gates) work[gate * points + first + row] = tile[threadIdx.x][j];
    }
}

// A thread for each of the `count` bins that are wanted of each gate.
extern "C" __global__ void sample(const float2* work, int points, const int* bins, int count, float2* cells) {
    const int gate = blockIdx.x, k = column();
    if (k < count) cells[gate * count + k] = work[gate * points + (bins[gate * count + k] & (points - 1))];
}

__device__ inline float floor_of(const float* means, int segments) {
    float level = means[0];
    for (int s = 1; s < segments; ++s) level = fminf(level, means[s]);
    for (int round = 0; round < 3; ++round) {
        float total = 0.0f, count = 0.0f;
        for (int s = 0; s < segments; ++s) {
            if (means[s] < CLIP * level) total += means[s], count += 1.0f;
        }
        level = total / fmaxf(count, 1.0f);
    }
    return level;
}

// A block of THREADS threads for each gate. `least` gets the gate's lowest background.
extern "C" __global__ void square(
    const float2* work, int points, const int* centres, float leakage, float* power, float* means,
    float* floors, float* clutter, float* least, int* count) {
    __shared__ float peaks[THREADS];
    const int me = threadIdx.x, gate = blockIdx.x, segments = points / SEGMENT;
    float* cells = power + gate * points;
    float peak = 0.0f;
    for (int k = me; k < points; k += THREADS) {
        cells[k] = power_of(work[gate * points + k]);
        peak = fmaxf(peak, cells[k]);
    }
    peaks[me] = peak;
    __syncthreads();
    for (int s = me; s < segments; s += THREADS) {
        float total = 0.0f;
        for (int k = 0; k < SEGMENT; ++k) total += cells[s * SEGMENT + k];
        means[gate * segments + s] = total / SEGMENT;
    }
    for (int half = THREADS / 2; half; half /= 2) {
        if (me < half) peaks[me] = fmaxf(peaks[me], peaks[me + half]);
        __syncthreads();
    }
    if (me == 0) {
        floors[gate] = floor_of(means + gate * segments, segments);
        least[gate] = fmaxf(floors[gate], leakage * peaks[0]);
        clutter[gate] = cells[centres[gate]];
        if (gate == 0) *count = 0;
    }
}

// The median, the upper of two, of cell[j * apart] for j from -nearer to further, but not 0.
// It is found by rank, since an array to sort in would live in slow local memory.
__device__ inline float median_around(const float* cell, int apart, int nearer, int further) {
    float median = 0.0f;
    for (int i = -nearer; i <= further; ++i) {
        const float candidate = cell[i * apart];
        if (i == 0 || candidate <= median) continue;
        int lower = 0;
        for (int j = -nearer; j <= further; ++j) lower += j != 0 && cell[j * apart] < candidate;
        if (lower <= (nearer + further) / 2) median = candidate;
    }
    return median;
}

// How far from the middle of three powers their peak lies, and by what factor it is higher.
__device__ inline float2 vertex(float before, float cell, float after) {
    const float a = logf(fmaxf(before / cell, 1e-2f)), b = logf(fmaxf(after / cell, 1e-2f));
    const float offset = 0.5f * (a - b) / fminf(a + b, -1e-12f);
    return make_float2(offset, expf(0.25f * (b - a) * offset));
}

// A thread for each cell of the gates strictly between `first` and `last` - 1.
extern "C" __global__ void detect(
    const float* power, int points, const float* least, int first, int last, int stride, float threshold,
    int* count, float* hits) {
    const int gate = first + 1 + blockIdx.x, k = column();
    if (k >= points) return;
    const float* row = power + gate * points;
    const float cell = row[k], limit = cell * LN2 / threshold;
    if (!(cell > threshold * least[gate]) || !isfinite(limit)) return;
    const int below = (k - 1) & (points - 1), above = (k + 1) & (points - 1);
    float around = fmaxf(row[k - points], row[k + points]);
    for (int side = -points; side <= points; side += points) {
        around = fmaxf(around, fmaxf(row[side + below], row[side + above]));
    }
    if (!(cell > around)) return;
    const int nearer = min(REACH, (gate - first) / stride), further = min(REACH, (last - 1 - gate) / stride);
    const float median = median_around(row + k, stride * points, nearer, further);
    if (!(median < limit)) return;
    const int hit = atomicAdd(count, 1);
    if (hit >= MAX_HITS) return;
    const float2 out = vertex(row[k - points], cell, row[k + points]), up = vertex(row[below], cell, row[above]);
    hits[4 * hit] = gate + out.x;
    hits[4 * hit + 1] = k + up.x;
    hits[4 * hit + 2] = cell * out.y * up.y;
    hits[4 * hit + 3] = fmaxf(least[gate], median / LN2);
}
