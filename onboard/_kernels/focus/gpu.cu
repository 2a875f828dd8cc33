// Multi-look back-projection: the looks of tiles.

#include "common.cuh"
#include "projection.cuh"

// What the radiometry needs beyond CUDA's own functions.
__device__ inline float multiply_add(float a, float b, float c) { return a * b + c; }
__device__ inline float if_less(float a, float b, float then, float otherwise) { return a < b ? then : otherwise; }

#include "../focus/generated.cuh"

constexpr int MOST_THREADS = 256;
constexpr int CHUNK = 64;  // pulses at a time: more would take shared memory that limits the blocks at work

#include "../focus/merge.cuh"

extern "C" __global__ void set_heights(const int* slots, const float* heights_m, int size, float* state) {
    const int pixel = column();
    if (pixel >= size) return;
    state[((long long)slots[blockIdx.x] * PLANES + HEIGHT_M) * size + pixel] = heights_m[blockIdx.x * size + pixel];
}

// `out` is (tiles, 2, size).
extern "C" __global__ void read_planes(const float* state, const int* slots, int size, float* out) {
    const int pixel = column();
    if (pixel >= size) return;
    const float* first = state + (long long)slots[blockIdx.x] * PLANES * size + pixel;
    out[2LL * blockIdx.x * size + pixel] = first[0];
    out[(2LL * blockIdx.x + 1) * size + pixel] = first[size];
}

__device__ inline Vector los_from(const Pulse& pulse, const Tile& tile) {
    const double *from = pulse.position_m, *to = tile.centre_m;
    return {(float)(to[0] - from[0]), (float)(to[1] - from[1]), (float)(to[2] - from[2])};
}

__device__ inline float interpolate(const float* table, int size, float index) {
    index = fminf(fabsf(index), size - 1.0f);
    const int below = min((int)index, size - 2);
    return table[below] + (index - below) * (table[below + 1] - table[below]);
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

__device__ inline bool is_in_swath(const Pulse& pulse, Vector los, float near_m, float per_m) {
    const float sample = (sqrtf(dot(los, los)) - near_m) * per_m;
    return pulse.first_sample < sample && sample < pulse.last_sample;
}

// Half a look at one pixel: its sum, the power that a sigma0 of one would give it, and its shares of a full beam
// and of its pulses.
struct Half {
    float2 sum;
    float gain, lit, present;
};

// What a look adds to the first two planes.
__device__ inline float2 closed(const Half& a, const Half& b, bool is_complex) {
    const float weight = look_weight(a.lit + b.lit, a.present + b.present);
    const float2 look = (a.sum + b.sum) * look_scale(weight, a.gain + b.gain);
    return is_complex ? look : make_float2(weighted_power(weight, look.x, look.y), weight);
}

// A thread for each pixel, on a grid of (tiles from `first_tile` on, groups of pixels).
extern "C" __global__ void __launch_bounds__(MOST_THREADS, 2) focus(
    const float2* __restrict__ upsampled, const double* columns, int table_size, const double* set_words,
    const double* pulse_words, int count, const double* tile_words, int first_tile, const double* parameter_words,
    const float* pattern, int entries, int lines, int pixels, float* state) {
    __shared__ PreparedPulse prepared[CHUNK];
    __shared__ Illumination open_steps[ILLUMINATION_STEPS], new_steps[ILLUMINATION_STEPS];
    const Table table = {columns, table_size};
    const Pulse* pulses = (const Pulse*)pulse_words;
    const Tile& tile = ((const Tile*)tile_words)[first_tile + blockIdx.x];
    const PulseSet& set = ((const PulseSet*)set_words)[tile.source];
    const BackprojectionParameters& p = *(const BackprojectionParameters*)parameter_words;
    const int me = threadIdx.x, at_once = min((int)blockDim.x, CHUNK);
    const int size = lines * pixels, index = min(column(), size - 1);
    const float per_m = p.samples_per_m, length_m = tile.subaperture_m, mean = p.window_mean, swing = p.window_swing;
    float* mine = state + (long long)tile.slot * PLANES * size + index;
    const Vector pixel_m = vector_at(tile.pixel_step_m), line_m = vector_at(tile.line_step_m), up = vector_at(tile.up);
    const float half_pixels = 0.5f * (pixels - 1), half_lines = 0.5f * (lines - 1);
    const Vector offset_m = pixel_m * (index % pixels - half_pixels) + line_m * (index / pixels - half_lines) +
                            up * mine[HEIGHT_M * size];
    Half open = {};
    float2 total = zero();

    for (int number = tile.summed; number <= tile.ready; ++number) {
        const double start_m = tile.start_m + number * tile.subaperture_m, stop_m = start_m + tile.subaperture_m;
        const int from = table.first_from(set.first, set.first + set.count, start_m - set.spacing_m / 2);
        const int to = table.first_from(from, set.first + set.count, stop_m + set.spacing_m / 2);
        float2 sums[2] = {};
        for (int chunk = from; chunk < to; chunk += at_once) {
            if (const int n = chunk + me; me < at_once && n < to) {
                const double antenna_m[3] = {table.at(X_M, n), table.at(Y_M, n), table.at(Z_M, n)};
                const double near_m = table.at(NEAR_M, n);
                const float flown_m = table.at(ALONG_TRACK_M, n) - start_m, spacing_m = set.spacing_m;
                const float inside = spacing_m ? fminf(0.5f + fminf(flown_m, length_m - flown_m) / spacing_m, 1.0f) : 1.0f;
                const float gain_m = inside * (float)table.at(GAIN_M, n), taper = swing * cospif(flown_m / length_m);
                prepared[me] = {
                    line_of_sight(antenna_m, tile.centre_m, near_m, near_m - p.near_m, p.samples_per_m, p.turns_per_m),
                    (int)table.at(SLOT, n) * set.stride * UPSAMPLE, {(mean + taper) * gain_m, (mean - taper) * gain_m}};
            }
            __syncthreads();
            project(upsampled + set.offset * UPSAMPLE, (set.gates * UPSAMPLE - 1) * (1.0f - 2e-7f), prepared,
                    min(at_once, to - chunk), offset_m, per_m, p.turns_per_m, sums);
            __syncthreads();
        }

        const int first = table.first_from(0, count, start_m), stop = table.first_from(first, count, stop_m);
        const Pulse& middle = pulses[min((first + stop) / 2, count - 1)];
        const Vector los = los_from(middle, tile), axis = vector_at(middle.antenna_axis);
        const float reach_m = 1e-3f + half_pixels * fabsf(dot(pixel_m, axis)) + half_lines * fabsf(dot(line_m, axis));
        if (me < ILLUMINATION_STEPS) {
            const int low = first + (stop - first) * me / ILLUMINATION_STEPS;
            const int high = first + (stop - first) * (me + 1) / ILLUMINATION_STEPS;
            open_steps[me] = new_steps[me] = Illumination{};
            if (low < high) {
                const Pulse &a = pulses[(low + high - 1) / 2], &b = pulses[(low + high) / 2];
                const Vector los_a = los_from(a, tile), los_b = los_from(b, tile);
                const float ahead_m = dot(los_a, vector_at(a.antenna_axis)) + dot(los_b, vector_at(b.antenna_axis));
                const float sine = 0.5f * ahead_m / sqrtf(dot(los_b, los_b)), reach = reach_m / sqrtf(dot(los, los));
                const float per_sine = p.pattern_per_sine;
                const Illumination lit = {interpolate(pattern, entries, (sine - reach) * per_sine),
                                          interpolate(pattern, entries, sine * per_sine),
                                          interpolate(pattern, entries, (sine + reach) * per_sine), 1.0f};
                const float flown_m = (table.at(ALONG_TRACK_M, low) + table.at(ALONG_TRACK_M, high - 1)) / 2 - start_m;
                const float ds_m = table.at(PRESENT_M, high - 1) - (low ? table.at(PRESENT_M, low - 1) : 0.0);
                const float taper = swing * cospif(flown_m / length_m);
                open_steps[me] = plus({}, lit, (mean + taper) * (mean + taper) * ds_m);
                new_steps[me] = plus({}, lit, (mean - taper) * (mean - taper) * ds_m);
            }
        }
        __syncthreads();
        Illumination open_lit = {}, new_lit = {};
        for (int step = 0; step < ILLUMINATION_STEPS; ++step) {
            open_lit = plus(open_lit, open_steps[step], 1.0f), new_lit = plus(new_lit, new_steps[step], 1.0f);
        }
        __syncthreads();

        const Pulse &earliest = pulses[min(first, count - 1)], &latest = pulses[max(stop - 1, 0)];
        const bool in_swath = is_in_swath(earliest, los_from(earliest, tile) + offset_m, p.near_m, per_m) &&
                              is_in_swath(latest, los_from(latest, tile) + offset_m, p.near_m, per_m);
        const Lighting light = lighting(middle, los + offset_m, up, pixel_m, p);
        const float per_look = in_swath ? light.is_lit / full_look_m(length_m, mean, swing) : 0.0f;
        const float x = dot(offset_m, axis) / reach_m;
        const float open_m = pattern_integral_m(open_lit.behind, open_lit.centre, open_lit.ahead, x);
        const float new_m = pattern_integral_m(new_lit.behind, new_lit.centre, new_lit.ahead, x);
        if (number > tile.summed) {
            const Half second = {sums[0], open_m * light.power_per_m, open_m * per_look, open_lit.present * per_look};
            total = total + closed(open, second, p.is_complex);
        }
        open = {sums[1], new_m * light.power_per_m, new_m * per_look, new_lit.present * per_look};
    }
    if (column() < size) {
        mine[SUM_POWER * size] = total.x + (tile.summed ? mine[SUM_POWER * size] : 0.0f);
        mine[SUM_WEIGHT * size] = total.y + (tile.summed ? mine[SUM_WEIGHT * size] : 0.0f);
    }
}
