// What every kernel file includes first.
//
// The tests also compile these files for the host, where a kernel with barriers runs as a coroutine.
// So __syncthreads() stands only in a kernel's own body, such a kernel has no return statement,
// shared memory is static, and there are no warp operations and none of CUDA's headers.
// A CUDA function that is new to the project needs a line in tests/kernels/gpu/host/cuda.h.

constexpr float PI = 3.14159265358979f;

__device__ inline float2 operator+(float2 a, float2 b) { return make_float2(a.x + b.x, a.y + b.y); }
__device__ inline float2 operator-(float2 a, float2 b) { return make_float2(a.x - b.x, a.y - b.y); }
__device__ inline float2 operator*(float2 a, float b) { return make_float2(a.x * b, a.y * b); }
__device__ inline float2 operator*(float2 a, float2 b) {
    return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}
__device__ inline float2 conjugate(float2 a) { return make_float2(a.x, -a.y); }
__device__ inline float power_of(float2 a) { return a.x * a.x + a.y * a.y; }
__device__ inline float2 zero() { return make_float2(0.0f, 0.0f); }

// exp(2 pi j turns). The hardware's sine is good to 2^-21 within half a turn of zero.
__device__ inline float2 phasor(float turns) {
    float2 result;
    __sincosf(2.0f * PI * (turns - rintf(turns)), &result.y, &result.x);
    return result;
}

// Most grids have a row of the data for each blockIdx.x, and run along it with blockIdx.y.
__device__ inline int column() { return blockIdx.y * blockDim.x + threadIdx.x; }
