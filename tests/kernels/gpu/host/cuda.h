// As much of CUDA as the kernels use, for a C++20 compiler on the host.
// A kernel with a barrier becomes a coroutine, so one host thread can play all of a block's threads.

#include <coroutine>

struct alignas(8) float2 {
    float x, y;
};
inline float2 make_float2(float x, float y) { return {x, y}; }

struct Index {
    unsigned x, y, z;
};
static Index threadIdx, blockIdx, blockDim, gridDim;

// Declared here, since <cmath> would double the time to compile.
extern "C" {
float sqrtf(float), logf(float), expf(float), fabsf(float), rintf(float), floorf(float), sinf(float), cosf(float);
float fminf(float, float), fmaxf(float, float);
double sqrt(double), floor(double), rint(double), sin(double), cos(double);
}
inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline bool isfinite(float x) { return __builtin_isfinite(x); }
inline float sinpif(float x) { return sin(3.141592653589793 * x); }
inline float cospif(float x) { return cos(3.141592653589793 * x); }
inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline int atomicAdd(int* at, int more) { return (*at += more) - more; }

// The hardware's error is bounded only within half a turn of zero.
#define __sincosf host_sincosf
inline void host_sincosf(float x, float* sine, float* cosine) {
    if (fabsf(x) > 3.1416f) x = __builtin_nanf("");
    *sine = sinf(x), *cosine = cosf(x);
}

struct Thread {
    std::coroutine_handle<> waiting;
    int line;  // of the barrier that it waits at; 0 once it has returned
};
static Thread* running;

struct Barrier {
    int line;
    bool await_ready() { return false; }
    void await_suspend(std::coroutine_handle<> handle) { *running = {handle, line}; }
    void await_resume() {}
};

template <typename... Parameters>
struct std::coroutine_traits<void, Parameters...> {
    struct promise_type {
        void get_return_object() {}
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() {}
    };
};

#define __global__
#define __device__
#define __launch_bounds__(...)
#define __syncthreads() co_await Barrier{__LINE__}
// In a section of its own, so that it can be spoilt before each block.
#define __shared__ static __attribute__((section("shared")))
