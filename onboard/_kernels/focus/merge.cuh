// The ring of pulses, their merging into virtual ones, and their upsampling.

// The table of pulses, real and virtual, which has a row for each field.
struct Table {
    const double* columns;
    int size;
    __device__ double at(int field, int pulse) const { return columns[(long long)field * size + pulse]; }

    // The first pulse between `low` and `high` that lies at least so far along the track.
    __device__ int first_from(int low, int high, double along_track_m) const {
        while (low < high) {
            const int middle = (low + high) / 2;
            if (at(ALONG_TRACK_M, middle) < along_track_m) low = middle + 1;
            else high = middle;
        }
        return low;
    }
};

__device__ inline float2 upsampled_at(const float2* pulse, int gates, const float* taps, int sample) {
    float2 sum = zero();
#pragma unroll
    for (int j = 0; j < UPSAMPLE_TAPS; ++j) {
        const int gate = sample / UPSAMPLE + j + 1 - UPSAMPLE_TAPS / 2;
        if (0 <= gate && gate < gates) sum = sum + pulse[gate] * taps[j * UPSAMPLE + sample % UPSAMPLE];
    }
    return sum;
}

// `ring` is (slots, stride), and row 0 of `data` goes to its row `first`. Without `taps` it is not upsampled.
extern "C" __global__ void put(
    const float2* data, int gates, const float* taps, int first, int slots, int stride, float2* ring) {
    const int sample = column(), row = blockIdx.x;
    if (sample >= gates * (taps ? UPSAMPLE : 1) || row + slots < gridDim.x) return;  // a later row takes its place
    const float2* pulse = data + (long long)row * gates;
    ring[(long long)((first + row) % slots) * stride + sample] =
        taps ? upsampled_at(pulse, gates, taps, sample) : pulse[sample];
}

// On a grid of (pulses, groups of samples, sets from `first` on).
extern "C" __global__ void upsample_sets(
    const float2* merged, const double* set_words, int first, const float* taps, float2* upsampled) {
    const PulseSet& set = ((const PulseSet*)set_words)[first + blockIdx.z];
    const int sample = column();
    if ((int)blockIdx.x >= set.count || sample >= set.gates * UPSAMPLE) return;
    const long long at = set.offset + (long long)blockIdx.x * set.stride;
    upsampled[at * UPSAMPLE + sample] = upsampled_at(merged + at, set.gates, taps, sample);
}

// What one of a parent's pulses gives a virtual one.
struct Contribution {
    long long start;  // of its samples
    int gate, row;    // the whole gates and the row of taps that shift it
    float2 weight;
};

// A thread for each sample of a virtual pulse, on a grid of (pulses, groups of gates, sets from `first` on).
extern "C" __global__ void merge(
    const float2* ring, const double* columns, int size, const double* set_words, int first, const float* shift_taps,
    const float* merge_taps, double gates_per_m, double turns_per_m, float2* merged) {
    __shared__ Contribution inputs[CHUNK];
    const Table table = {columns, size};
    const PulseSet &child = ((const PulseSet*)set_words)[first + blockIdx.z];
    const PulseSet &parent = ((const PulseSet*)set_words)[child.parent];
    const float2* source = child.parent ? merged : ring;
    const int me = threadIdx.x, gate = column(), number = min((int)blockIdx.x, child.count - 1);
    const bool is_idle = number < (int)blockIdx.x || gate - me >= child.gates;
    const double start_m = table.at(ALONG_TRACK_M, child.first), own_m = start_m + number * child.spacing_m;
    const double reach_m = MERGE_TAPS / 2 * child.spacing_m;
    const int end = parent.first + parent.count, from = table.first_from(parent.first, end, own_m - reach_m);
    const int stop = is_idle ? from : table.first_from(from, end, own_m + reach_m);
    float2 sum = zero();
    for (int chunk = from; chunk < stop; chunk += CHUNK) {
        if (const int n = chunk + me; me < CHUNK && n < stop) {
            const double x = child.centre_m[0] - table.at(X_M, n), y = child.centre_m[1] - table.at(Y_M, n);
            const double z = child.centre_m[2] - table.at(Z_M, n);
            const double shift_m = sqrt(x * x + y * y + z * z) - child.lead_m - table.at(NEAR_M, n);
            const double gates = shift_m * gates_per_m, turns = shift_m * turns_per_m;
            const double place = (table.at(ALONG_TRACK_M, n) - start_m) / child.spacing_m;
            const int row = (place - floor(place)) * (TAP_PHASES - 1e-6);
            const int j = number - (int)floor(place) + MERGE_TAPS / 2 - 1;
            const float tap = 0 <= j && j < MERGE_TAPS ? merge_taps[row * MERGE_TAPS + j] : 0.0f;
            inputs[me] = {parent.offset + (long long)table.at(SLOT, n) * parent.stride, (int)floor(gates),
                          (int)((gates - floor(gates)) * (TAP_PHASES - 1e-6)),
                          phasor(turns - floor(turns)) * (tap * (float)table.at(GAIN_M, n))};
        }
        __syncthreads();
        for (int n = 0; n < min(CHUNK, stop - chunk); ++n) {
            const Contribution input = inputs[n];
            float2 shifted = zero();
#pragma unroll
            for (int j = 0; j < UPSAMPLE_TAPS; ++j) {
                const int at = gate + input.gate + j + 1 - UPSAMPLE_TAPS / 2;
                if (0 <= at && at < parent.gates) {
                    shifted = shifted + source[input.start + at] * shift_taps[input.row * UPSAMPLE_TAPS + j];
                }
            }
            sum = sum + shifted * input.weight;
        }
        __syncthreads();
    }
    if (!is_idle && gate < child.gates) merged[child.offset + (long long)number * child.stride + gate] = sum;
}
