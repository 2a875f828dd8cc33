// Synthesis: the ring of upsampled rows, and the looks of tiles. tables.py lays out what comes in.

#include "common.cuh"
#include "projection.cuh"

constexpr int MOST_THREADS = 256;
constexpr int CHUNK = 64;  // rows at a time: more would take shared memory that limits the blocks at work

// `ring` is (lines, gates * UPSAMPLE), and row 0 of `data` goes to line `first`.
extern "C" __global__ void upsample(
    const float2* data, int gates, const float* taps, int first, int lines, float2* ring) {
    const int sample = column(), row = blockIdx.x;
    if (sample >= gates * UPSAMPLE || row + lines < gridDim.x) return;  // a later row takes its place
    float2 sum = zero();
#pragma unroll
    for (int j = 0; j < UPSAMPLE_TAPS; ++j) {
        const int gate = sample / UPSAMPLE + j + 1 - UPSAMPLE_TAPS / 2;
        if (0 <= gate && gate < gates) {
            sum = sum + data[(long long)row * gates + gate] * taps[j * UPSAMPLE + sample % UPSAMPLE];
        }
    }
    ring[(long long)((first + row) % lines) * gates * UPSAMPLE + sample] = sum;
}

extern "C" __global__ void raise_nodes(const int* slots, const float* heights_m, int nodes, float* state) {
    const int node = column();
    if (node >= nodes) return;
    state[((long long)slots[blockIdx.x] * NODE_PLANES + NODE_HEIGHT_M) * nodes + node] =
        heights_m[blockIdx.x * nodes + node];
}

// Two consecutive planes of some tiles, as the parts of `out`.
extern "C" __global__ void read_planes(const float* state, const int* slots, int plane, int nodes, float2* out) {
    const int node = column();
    if (node >= nodes) return;
    const float* first = state + ((long long)slots[blockIdx.x] * NODE_PLANES + plane) * nodes + node;
    out[blockIdx.x * nodes + node] = make_float2(first[0], first[nodes]);
}

// The fields of tables.Optics, in order.
struct Optics {
    double near_m, samples_per_m, turns_per_m, window_mean, window_swing, looks, band_step, pattern_per_sine,
        elevation_scale, gain;
};

// `path` holds the columns of a row that need float64: the odometer, then the position.
constexpr int PATH_COLUMNS = 4;

__device__ inline Sight sight_from(const double* path, int row, const double* tile, const Optics& optics) {
    const double* antenna_m = path + row * PATH_COLUMNS + 1;
    return sight_of(antenna_m, tile + TILE_CENTRE_M, optics.near_m, optics.samples_per_m, optics.turns_per_m);
}

__device__ inline float between(const float* table, int size, float place) {
    place = fminf(fmaxf(place, 0.0f), size - 1.0f);
    const int below = min((int)place, size - 2);
    return table[below] + (place - below) * (table[below + 1] - table[below]);
}

__device__ inline int first_row_from(const double* path, int count, double odometer_m) {
    int low = 0, high = count;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (path[middle * PATH_COLUMNS] < odometer_m) low = middle + 1;
        else high = middle;
    }
    return low;
}

// The band that holds the Doppler of a tile's centre, or -1 if none does, and the share to take from the next.
struct Band {
    int number;
    float share;
};

__device__ inline Band band_of(const float* row, const Sight& sight, float band_step, int bands, int samples) {
    if (band_step == 0.0f) return {0, 0.0f};
    const float across = sight.place / (samples - UPSAMPLE);
    const float centroid = between(row + ROW_CENTROID, CENTROIDS, across * (CENTROIDS - 1));
    const float cosine = dot(sight.ray, vector_at(row + ROW_HEADING)) / sight.range_m;
    const float place = (cosine - centroid) / band_step + 0.5f * (bands - 1);
    if (!(-0.5f <= place && place < bands - 0.5f)) return {-1, 0.0f};
    const int band = (int)place;
    const float steepness = fmaxf(sight.range_m * band_step / (FADE_ROWS * row[ROW_SPACING_M]), 1.0f);
    const float share = 0.5f + (place - band - 0.5f) * steepness;
    if (band + 1 == bands) return {band, 0.0f};
    return share < 1.0f ? Band{band, fmaxf(share, 0.0f)} : Band{band + 1, 0.0f};
}

// What a segment's rows give one look: the integral of w^2 * pattern behind the centre, at it and ahead
// of it, and that of w^2 alone.
struct Lit {
    float behind, middle, ahead, present;
};
__device__ inline Lit plus(Lit a, Lit b, float weight) {
    return {a.behind + b.behind * weight, a.middle + b.middle * weight, a.ahead + b.ahead * weight,
            a.present + b.present * weight};
}
__device__ inline float lit_at(Lit lit, float x) {
    const float curve = 0.5f * (lit.ahead + lit.behind) - lit.middle, slope = 0.5f * (lit.ahead - lit.behind);
    return fmaxf((x * curve + slope) * x + lit.middle, 0.0f);
}

// A look's power for a sigma-nought of one and a metre of full beam, along a ray from one row.
__device__ inline float brightness_of(const float* row, Vector ray, Vector up, const Optics& optics) {
    const float along = dot(ray, vector_at(row + ROW_BORESIGHT)), rise = dot(ray, vector_at(row + ROW_RISE));
    const float sine = fabsf(rise) / sqrtf(along * along + rise * rise);
    const float half_turns = fmaxf(sine * (float)optics.elevation_scale, 1e-4f);
    const float one_way = sinpif(half_turns) / (half_turns * PI);
    const float two_way = fmaxf(one_way * one_way, LEAST_ELEVATION_AMPLITUDE);
    const float aside_m = fabsf(dot(ray, cross(vector_at(row + ROW_HEADING), up)));
    return two_way * two_way * (float)optics.gain / dot(ray, ray) / fmaxf(aside_m, 1.0f);
}

__device__ inline bool is_within(const float* row, const Sight& sight, Vector node, float per_m) {
    const float place = sight.place + range_step(sight, node) * per_m;
    return row[ROW_NEAREST] < place && place < row[ROW_FURTHEST];
}

// Adds the open look, whose second half has these figures, to a node's mean. `mine` is its first plane.
__device__ inline void close_look(
    float* mine, int nodes, float2 sum, float gain, float lit, float present, bool is_middle) {
    sum = sum + make_float2(mine[NODE_OPEN_RE * nodes], mine[NODE_OPEN_IM * nodes]);
    gain += mine[NODE_OPEN_GAIN * nodes];
    lit += mine[NODE_OPEN_LIT * nodes];
    present += mine[NODE_OPEN_PRESENT * nodes];
    const bool counts = LEAST_LIT < lit && LEAST_PRESENT < present;
    sum = sum * (counts ? 1.0f / sqrtf(gain) : __int_as_float(0x7fc00000));
    if (counts) {
        const float weight = fminf(lit / WELL_LIT, 1.0f);
        mine[NODE_POWER * nodes] += weight * power_of(sum);
        mine[NODE_LOOKS * nodes] += weight;
    }
    if (is_middle) mine[NODE_MIDDLE_RE * nodes] = sum.x, mine[NODE_MIDDLE_IM * nodes] = sum.y;
}

// A thread for each node, on a grid of (tiles, groups of nodes). The block's size is a power of two.
// Asking room for only three of the largest blocks leaves each thread enough registers not to spill.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 3) focus(
    const float2* __restrict__ ring, int bands, int samples, const double* path, const float* rows, int count,
    const double* tiles, const double* constants, const float* pattern, int entries, int lines, int pixels,
    float* state) {
    __shared__ Ready ready[CHUNK];
    __shared__ Lit open_lit[CHUNK], new_lit[CHUNK];
    __shared__ Sight ends[3];  // of the segment's first, middle and last rows
    const Optics& optics = *(const Optics*)constants;
    const double* tile = tiles + blockIdx.x * TILE_COLUMNS;
    const int me = threadIdx.x, at_once = min((int)blockDim.x, CHUNK);
    const int nodes = lines * pixels, index = min(column(), nodes - 1);
    const float per_m = optics.samples_per_m, turns_per_m = optics.turns_per_m, length_m = tile[TILE_SEGMENT_M];
    const float mean = optics.window_mean, swing = optics.window_swing, per_sine = optics.pattern_per_sine;
    const float band_step = optics.band_step;
    float* mine = state + (long long)tile[TILE_SLOT] * NODE_PLANES * nodes + index;
    const Vector pixel_m = vector_at(tile + TILE_PIXEL_M), line_m = vector_at(tile + TILE_LINE_M);
    const Vector up = vector_at(tile + TILE_UP);
    const float half_pixels = 0.5f * (pixels - 1), half_lines = 0.5f * (lines - 1);
    const Vector node = pixel_m * (index % pixels - half_pixels) + line_m * (index / pixels - half_lines) +
                        up * mine[NODE_HEIGHT_M * nodes];

    for (int segment = (int)tile[TILE_DONE]; segment < (int)tile[TILE_READY]; ++segment) {
        const double start_m = tile[TILE_START_M] + segment * tile[TILE_SEGMENT_M];
        const int from = first_row_from(path, count, start_m);
        const int stop = first_row_from(path, count, start_m + tile[TILE_SEGMENT_M]);
        const int first = min(from, count - 1), middle = min((first + stop) / 2, count - 1), last = max(stop - 1, 0);
        if (me < 3) ends[me] = sight_from(path, me == 0 ? first : me == 1 ? middle : last, tile, optics);
        if (me < at_once) open_lit[me] = new_lit[me] = Lit{};
        __syncthreads();
        const Vector axis = vector_at(rows + middle * ROW_COLUMNS + ROW_AXIS);
        const float reach_m = 1e-3f + half_pixels * fabsf(dot(pixel_m, axis)) + half_lines * fabsf(dot(line_m, axis));
        const float reach = reach_m / ends[1].range_m;

        float2 sums[2] = {};
        for (int chunk = from; chunk < stop; chunk += at_once) {
            if (me < at_once && chunk + me < stop) {
                const float* row = rows + (chunk + me) * ROW_COLUMNS;
                const Sight sight = sight_from(path, chunk + me, tile, optics);
                const Band band = band_of(row, sight, band_step, bands, samples);
                const float weight = row[ROW_WEIGHT], spacing_m = row[ROW_SPACING_M];
                const float boost = 1.0f / fmaxf(weight, FAINTEST_ROW);  // restores a row that lost pulses
                const float flown_m = path[(chunk + me) * PATH_COLUMNS] - start_m;
                const float taper = swing * cospif(flown_m / length_m);
                const float falling = mean + taper, rising = mean - taper;
                const bool absent = band.number < 0 || weight == 0.0f;
                const int start = absent ? -1 : ((int)row[ROW_SLOT] * bands + band.number) * samples;
                ready[me] = {sight, start, band.share, {falling * boost * spacing_m, rising * boost * spacing_m}};
                const float sine = dot(sight.ray, vector_at(row + ROW_AXIS)) / sight.range_m;
                const Lit lit = {between(pattern, entries, fabsf(sine - reach) * per_sine),
                                 between(pattern, entries, fabsf(sine) * per_sine),
                                 between(pattern, entries, fabsf(sine + reach) * per_sine), 1.0f};
                const float present_m = absent ? 0.0f : weight * boost * weight * boost * spacing_m;
                open_lit[me] = plus(open_lit[me], lit, falling * falling * present_m);
                new_lit[me] = plus(new_lit[me], lit, rising * rising * present_m);
            }
            __syncthreads();
            project(ring, samples, samples - 2.0f, ready, min(at_once, stop - chunk), node, per_m, turns_per_m, sums);
            __syncthreads();
        }
        for (int half = at_once / 2; half; half /= 2) {
            if (me < half) {
                open_lit[me] = plus(open_lit[me], open_lit[me + half], 1.0f);
                new_lit[me] = plus(new_lit[me], new_lit[me + half], 1.0f);
            }
            __syncthreads();
        }

        if (column() < nodes) {
            const bool inside = is_within(rows + first * ROW_COLUMNS, ends[0], node, per_m) &&
                                is_within(rows + last * ROW_COLUMNS, ends[2], node, per_m);
            const float within = inside ? 1.0f / (length_m * (2.0f * mean * mean + swing * swing)) : 0.0f;
            const float brightness = brightness_of(rows + middle * ROW_COLUMNS, ends[1].ray + node, up, optics);
            const float aside = dot(node, axis) / reach_m;
            const float open_m = lit_at(open_lit[0], aside), new_m = lit_at(new_lit[0], aside);
            if (segment) {
                close_look(mine, nodes, sums[0], open_m * brightness, open_m * within,
                           open_lit[0].present * within, segment - 1 == (int)optics.looks / 2);
            } else {
                mine[NODE_POWER * nodes] = mine[NODE_LOOKS * nodes] = 0.0f;
            }
            mine[NODE_OPEN_RE * nodes] = sums[1].x;
            mine[NODE_OPEN_IM * nodes] = sums[1].y;
            mine[NODE_OPEN_GAIN * nodes] = new_m * brightness;
            mine[NODE_OPEN_LIT * nodes] = new_m * within;
            mine[NODE_OPEN_PRESENT * nodes] = new_lit[0].present * within;
        }
        __syncthreads();
    }
}
