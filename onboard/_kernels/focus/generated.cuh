// Written by cuda_header.py from __init__.py and radiometry.py, which explain it. Do not edit.
struct Pulse {
    double along_track_m;
    double position_m[3];
    int slot;
    float weight;
    float spacing_m;
    float first_sample;
    float last_sample;
    float heading[3];
    float antenna_axis[3];
    float boresight[3];
    float elevation_axis[3];
};
static_assert(sizeof(Pulse) == 104);
struct Tile {
    double centre_m[3];
    double pixel_step_m[3];
    double line_step_m[3];
    double up[3];
    double start_m;
    double subaperture_m;
    double relief_m;
    int summed;
    int ready;
    int source;
    int slot;
    int row;
    int column;
};
static_assert(sizeof(Tile) == 144);
struct PulseSet {
    double centre_m[3];
    double lead_m;
    double spacing_m;
    long long offset;
    int first;
    int count;
    int gates;
    int stride;
    int parent;
    int height;
};
static_assert(sizeof(PulseSet) == 72);
struct BackprojectionParameters {
    double near_m;
    double samples_per_m;
    double turns_per_m;
    double window_mean;
    double window_swing;
    double is_complex;
    double fewest_pulses;
    double band_edge;
    double squint_tangent;
    double pattern_per_sine;
    double elevation_scale;
    double gain;
};
static_assert(sizeof(BackprojectionParameters) == 96);
__device__ inline float pulse_gain(float weight) {
    return 1.0f / fmaxf(weight, FAINTEST_PULSE);
}
__device__ inline float present_m(float weight, float spacing_m) {
    const float level = weight * pulse_gain(weight);
    return level * level * spacing_m;
}
__device__ inline float full_look_m(float subaperture_m, float window_mean, float window_swing) {
    return subaperture_m * (2.0f * (window_mean * window_mean) + window_swing * window_swing);
}
__device__ inline float pattern_integral_m(float behind_m, float centre_m, float ahead_m, float x) {
    const float curve_m = (ahead_m + behind_m) * 0.5f - centre_m;
    return fmaxf(multiply_add(multiply_add(x, curve_m, (ahead_m - behind_m) * 0.5f), x, centre_m), 0.0f);
}
__device__ inline float off_boresight(float boresight_m, float elevation_m, float elevation_scale) {
    const float sine = fabsf(elevation_m) / sqrtf(multiply_add(boresight_m, boresight_m, elevation_m * elevation_m));
    return fmaxf(sine * elevation_scale, 0.0001f);
}
__device__ inline float elevation_amplitude(float half_turns) {
    const float one_way = sinpif(half_turns) / (half_turns * PI);
    return one_way * one_way;
}
__device__ inline float is_lit(float half_turns, float boresight_m, float outward_m, float up_m, float boresight_outward) {
    const float in_beam = if_less(half_turns, FURTHEST_OFF_BORESIGHT, if_less(0.0f, boresight_m, 1.0f, 0.0f), 0.0f);
    const float aside = if_less(fabsf(up_m) * STEEPEST, outward_m, in_beam, 0.0f);
    return if_less(LEAST_OUTWARD, boresight_outward, aside, 0.0f);
}
__device__ inline float ground_power_per_m(float gain, float amplitude, float range_m2, float cross_track_m) {
    return amplitude * amplitude * gain / range_m2 / fmaxf(fabsf(cross_track_m), 1.0f);
}
__device__ inline float look_weight(float lit, float present) {
    const float weight = if_less(LEAST_LIT, lit, fminf(lit / WELL_LIT, 1.0f), 0.0f);
    return if_less(LEAST_PRESENT, present, weight, 0.0f);
}
__device__ inline float look_scale(float weight, float ground_power) {
    return if_less(0.0f, weight, 1.0f / sqrtf(ground_power), __int_as_float(0x7fc00000));
}
__device__ inline float weighted_power(float weight, float real, float imag) {
    return if_less(0.0f, weight, weight * multiply_add(real, real, imag * imag), 0.0f);
}
