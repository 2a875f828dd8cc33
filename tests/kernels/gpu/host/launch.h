// Runs a grid, one block at a time, and each thread from one barrier to the next.

#include <utility>

using Kernel = void (*)(void** arguments);

template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    [&]<std::size_t... N>(std::index_sequence<N...>) {
        kernel(*(Parameters*)arguments[N]...);
    }(std::index_sequence_for<Parameters...>{});
}

#define KERNEL(name) [](void** arguments) { call(name, arguments); },
static const Kernel kernels[] = {KERNELS};

extern int __start_shared[] __attribute__((weak)), __stop_shared[] __attribute__((weak));

// A block finds NaN in shared memory, not what the last one left.
__attribute__((no_sanitize("address", "undefined"))) static void spoil_shared_memory() {
    for (volatile int* word = __start_shared; word != __stop_shared; ++word) *word = -1;
}

static Index place(unsigned n, Index size) { return {n % size.x, n / size.x % size.y, n / size.x / size.y}; }

// `shape` is the grid, then the block. Returns 0, or the line of a barrier that some threads missed.
extern "C" int launch(int kernel, const Index* shape, int backwards, void** arguments) {
    static Thread threads[1024];
    gridDim = shape[0], blockDim = shape[1];
    const unsigned blocks = gridDim.x * gridDim.y * gridDim.z, count = blockDim.x * blockDim.y * blockDim.z;
    for (unsigned b = 0; b < blocks; ++b) {
        blockIdx = place(backwards ? blocks - 1 - b : b, gridDim);
        spoil_shared_memory();
        for (bool started = false; !started || threads[0].line; started = true) {
            for (unsigned t = 0; t < count; ++t) {
                threadIdx = place(backwards ? count - 1 - t : t, blockDim);
                running = threads + t;
                running->line = 0;
                started ? running->waiting.resume() : kernels[kernel](arguments);
            }
            for (unsigned t = 1; t < count; ++t) {
                if (threads[t].line != threads[0].line) return max(threads[t].line, threads[0].line);
            }
        }
    }
    return 0;
}
