// Multi-look back-projection: the ring of upsampled pulses, and the looks of tiles.

#include "common.cuh"
#include "projection.cuh"

// What the radiometry needs beyond CUDA's own functions.
__device__ inline float multiply_add(float a, float b, float c) { return a * b + c; }
__device__ inline float if_less(float a, float b, float then, float otherwise) { return a < b ? then : otherwise; }

#include "../focus/generated.cuh"

constexpr int MOST_THREADS = 256;
constexpr int CHUNK = 64;  // pulses at a time: more would take shared memory that limits the blocks at work

// `ring` is (rows, gates * UPSAMPLE), and row 0 of `data` goes to its row `first`.
extern "C" __global__ void upsample(
    const float2* data, int gates, const float* taps, int first, int rows, float2* ring) {
    const int sample = column(), row = blockIdx.x;
    if (sample >= gates * UPSAMPLE || row + rows < gridDim.x) return;  // a later row takes its place
    float2 sum = zero();
#pragma unroll
    for (int j = 0; j < UPSAMPLE_TAPS; ++j) {
        const int gate = sample / UPSAMPLE + j + 1 - UPSAMPLE_TAPS / 2;
        if (0 <= gate && gate < gates) {
            sum = sum + data[(long long)row * gates + gate] * taps[j * UPSAMPLE + sample % UPSAMPLE];
        }
    }
    ring[(long long)((first + row) % rows) * gates * UPSAMPLE + sample] = sum;
}

extern "C" __global__ void set_heights(const int* slots, const float* heights_m, int size, float* state) {
    const int pixel = column();
    if (pixel >= size) return;
    state[((long long)slots[blockIdx.x] * PLANES + HEIGHT_M) * size + pixel] = heights_m[blockIdx.x * size + pixel];
}

// Two consecutive planes of some tiles, as the parts of `out`.
extern "C" __global__ void read_planes(const float* state, const int* slots, int plane, int size, float2* out) {
    const int pixel = column();
    if (pixel >= size) return;
    const float* first = state + ((long long)slots[blockIdx.x] * PLANES + plane) * size + pixel;
    out[blockIdx.x * size + pixel] = make_float2(first[0], first[size]);
}

__device__ inline LineOfSight los_from(const Pulse& pulse, const Tile& tile, const BackprojectionParameters& p) {
    return line_of_sight(pulse.position_m, tile.centre_m, p.near_m, p.samples_per_m, p.turns_per_m);
}

__device__ inline float interpolate(const float* table, int size, float index) {
    index = fminf(fmaxf(index, 0.0f), size - 1.0f);
    const int below = min((int)index, size - 2);
    return table[below] + (index - below) * (table[below + 1] - table[below]);
}

__device__ inline int first_pulse_from(const Pulse* pulses, int count, double along_track_m) {
    int low = 0, high = count;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (pulses[middle].along_track_m < along_track_m) low = middle + 1;
        else high = middle;
    }
    return low;
}

// The band that holds the Doppler of a tile's centre, or -1 if none does, and the share to take from the next.
struct Band {
    int number;
    float share;
};

__device__ inline Band band_of(const Pulse& pulse, const LineOfSight& los, float band_step, int bands, int samples) {
    if (band_step == 0.0f) return {0, 0.0f};
    const float across = los.sample / (samples - UPSAMPLE);
    const float centroid = interpolate(pulse.centroid, CENTROIDS, across * (CENTROIDS - 1));
    const float cosine = dot(los.vector_m, vector_at(pulse.heading)) / los.range_m;
    const float index = (cosine - centroid) / band_step + 0.5f * (bands - 1);
    if (!(-0.5f <= index && index < bands - 0.5f)) return {-1, 0.0f};
    const int band = (int)index;
    const float steepness = fmaxf(los.range_m * band_step / (FADE_PULSES * pulse.spacing_m), 1.0f);
    const float share = 0.5f + (index - band - 0.5f) * steepness;
    if (band + 1 == bands) return {band, 0.0f};
    return share < 1.0f ? Band{band, fmaxf(share, 0.0f)} : Band{band + 1, 0.0f};
}

// What a sub-aperture gives one look: the integral of w^2 * pattern behind the tile's centre, at it and ahead
// of it, and that of w^2 alone.
struct Illumination {
    float behind, centre, ahead, present;
};
__device__ inline Illumination plus(Illumination a, Illumination b, float weight) {
    return {a.behind + b.behind * weight, a.centre + b.centre * weight, a.ahead + b.ahead * weight,
            a.present + b.present * weight};
}

// The ground's power for each metre of a look, and 1 where it is lit or 0 where it is not.
struct Lighting {
    float power_per_m, is_lit;
};

__device__ inline Lighting lighting(
    const Pulse& pulse, Vector los, Vector up, Vector pixel_m, const BackprojectionParameters& p) {
    const Vector boresight = vector_at(pulse.boresight), right = cross(vector_at(pulse.heading), up);
    const float boresight_m = dot(los, boresight), right_m = dot(los, right), side = dot(pixel_m, right) < 0.0f ? -1.0f : 1.0f;
    const float half_turns = off_boresight(boresight_m, dot(los, vector_at(pulse.elevation_axis)), p.elevation_scale);
    return {ground_power_per_m(p.gain, elevation_amplitude(half_turns), dot(los, los), right_m),
            is_lit(half_turns, boresight_m, right_m * side, dot(los, up), dot(boresight, right) * side)};
}

__device__ inline bool is_in_swath(const Pulse& pulse, const LineOfSight& los, Vector offset_m, float per_m) {
    const float sample = los.sample + range_step(los, offset_m) * per_m;
    return pulse.first_sample < sample && sample < pulse.last_sample;
}

// Adds the open look, whose second half has these figures, to a pixel's mean. `mine` is its first plane.
__device__ inline void close_look(
    float* mine, int size, float2 sum, float gain, float lit, float present, bool is_middle) {
    const float weight = look_weight(lit + mine[OPEN_LIT * size], present + mine[OPEN_PRESENT * size]);
    sum = sum + make_float2(mine[OPEN_RE * size], mine[OPEN_IM * size]);
    sum = sum * look_scale(weight, gain + mine[OPEN_GAIN * size]);
    mine[SUM_POWER * size] += weighted_power(weight, sum.x, sum.y);
    mine[SUM_WEIGHT * size] += weight;
    if (is_middle) mine[MIDDLE_RE * size] = sum.x, mine[MIDDLE_IM * size] = sum.y;
}

// A thread for each pixel, on a grid of (tiles, groups of pixels). The block's size is a power of two.
// Asking room for only three of the largest blocks leaves each thread enough registers not to spill.
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 3) focus(
    const float2* __restrict__ ring, int bands, int samples, const double* pulse_words, int count,
    const double* tile_words, const double* parameter_words, const float* pattern, int entries, int lines,
    int pixels, float* state) {
    __shared__ PreparedPulse prepared[CHUNK];
    __shared__ Illumination open_lit[CHUNK], new_lit[CHUNK];
    __shared__ LineOfSight ends[3];  // of the sub-aperture's first, middle and last pulses
    const Pulse* pulses = (const Pulse*)pulse_words;
    const Tile& tile = ((const Tile*)tile_words)[blockIdx.x];
    const BackprojectionParameters& p = *(const BackprojectionParameters*)parameter_words;
    const int me = threadIdx.x, at_once = min((int)blockDim.x, CHUNK);
    const int size = lines * pixels, index = min(column(), size - 1);
    const float per_m = p.samples_per_m, turns_per_m = p.turns_per_m, length_m = tile.subaperture_m;
    const float mean = p.window_mean, swing = p.window_swing, per_sine = p.pattern_per_sine, band_step = p.band_step;
    float* mine = state + (long long)tile.slot * PLANES * size + index;
    const Vector pixel_m = vector_at(tile.pixel_step_m), line_m = vector_at(tile.line_step_m), up = vector_at(tile.up);
    const float half_pixels = 0.5f * (pixels - 1), half_lines = 0.5f * (lines - 1);
    const Vector offset_m = pixel_m * (index % pixels - half_pixels) + line_m * (index / pixels - half_lines) +
                            up * mine[HEIGHT_M * size];

    for (int number = tile.summed; number < tile.ready; ++number) {
        const double start_m = tile.start_m + number * tile.subaperture_m;
        const int from = first_pulse_from(pulses, count, start_m);
        const int stop = first_pulse_from(pulses, count, start_m + tile.subaperture_m);
        const int first = min(from, count - 1), middle = min((first + stop) / 2, count - 1), last = max(stop - 1, 0);
        if (me < 3) ends[me] = los_from(pulses[me == 0 ? first : me == 1 ? middle : last], tile, p);
        if (me < at_once) open_lit[me] = new_lit[me] = Illumination{};
        __syncthreads();
        const Vector axis = vector_at(pulses[middle].antenna_axis);
        const float reach_m = 1e-3f + half_pixels * fabsf(dot(pixel_m, axis)) + half_lines * fabsf(dot(line_m, axis));
        const float reach = reach_m / ends[1].range_m;

        float2 sums[2] = {};
        for (int chunk = from; chunk < stop; chunk += at_once) {
            if (me < at_once && chunk + me < stop) {
                const Pulse& pulse = pulses[chunk + me];
                const LineOfSight los = los_from(pulse, tile, p);
                const Band band = band_of(pulse, los, band_step, bands, samples);
                const float gain = pulse_gain(pulse.weight), spacing_m = pulse.spacing_m;
                const float flown_m = pulse.along_track_m - start_m, taper = swing * cospif(flown_m / length_m);
                const float falling = mean + taper, rising = mean - taper;
                const bool absent = band.number < 0 || pulse.weight == 0.0f;
                const int start = absent ? -1 : (pulse.slot * bands + band.number) * samples;
                prepared[me] = {los, start, band.share, {falling * gain * spacing_m, rising * gain * spacing_m}};
                const float sine = dot(los.vector_m, vector_at(pulse.antenna_axis)) / los.range_m;
                const Illumination lit = {interpolate(pattern, entries, fabsf(sine - reach) * per_sine),
                                          interpolate(pattern, entries, fabsf(sine) * per_sine),
                                          interpolate(pattern, entries, fabsf(sine + reach) * per_sine), 1.0f};
                const float ds_m = absent ? 0.0f : present_m(pulse.weight, spacing_m);
                open_lit[me] = plus(open_lit[me], lit, falling * falling * ds_m);
                new_lit[me] = plus(new_lit[me], lit, rising * rising * ds_m);
            }
            __syncthreads();
            project(ring, samples, samples - 2.0f, prepared, min(at_once, stop - chunk), offset_m, per_m, turns_per_m,
                    sums);
            __syncthreads();
        }
        for (int half = at_once / 2; half; half /= 2) {
            if (me < half) {
                open_lit[me] = plus(open_lit[me], open_lit[me + half], 1.0f);
                new_lit[me] = plus(new_lit[me], new_lit[me + half], 1.0f);
            }
            __syncthreads();
        }

        if (column() < size) {
            const bool in_swath = is_in_swath(pulses[first], ends[0], offset_m, per_m) &&
                                  is_in_swath(pulses[last], ends[2], offset_m, per_m);
            const Lighting light = lighting(pulses[middle], ends[1].vector_m + offset_m, up, pixel_m, p);
            const float per_look = in_swath ? light.is_lit / full_look_m(length_m, mean, swing) : 0.0f;
            const float ground = light.power_per_m;
            const float x = dot(offset_m, axis) / reach_m;
            const float open_m = pattern_integral_m(open_lit[0].behind, open_lit[0].centre, open_lit[0].ahead, x);
            const float new_m = pattern_integral_m(new_lit[0].behind, new_lit[0].centre, new_lit[0].ahead, x);
            if (number) {
                close_look(mine, size, sums[0], open_m * ground, open_m * per_look, open_lit[0].present * per_look,
                           number - 1 == (int)p.looks / 2);
            } else {
                mine[SUM_POWER * size] = mine[SUM_WEIGHT * size] = 0.0f;
            }
            mine[OPEN_RE * size] = sums[1].x;
            mine[OPEN_IM * size] = sums[1].y;
            mine[OPEN_GAIN * size] = new_m * ground;
            mine[OPEN_LIT * size] = new_m * per_look;
            mine[OPEN_PRESENT * size] = new_lit[0].present * per_look;
        }
        __syncthreads();
    }
}
