// Takes launches on standard input. Each array is copied into an allocation of exactly its size, so
// that AddressSanitizer sees a step outside it even where the device's allocation is larger.

#include <stdio.h>

int main() {
    struct {
        int kernel, backwards, count;
        Index shape[2];
    } request;
    while (fread(&request, sizeof request, 1, stdin)) {
        struct {
            long long size, is_array;
        } heads[64];
        void *contents[64], *arguments[64];
        for (int n = 0; n < request.count; ++n) {
            if (!fread(heads + n, sizeof *heads, 1, stdin)) return 1;
            contents[n] = __builtin_malloc(heads[n].size);
            if (heads[n].size && !fread(contents[n], heads[n].size, 1, stdin)) return 1;
            arguments[n] = heads[n].is_array ? contents + n : contents[n];
        }
        const int line = launch(request.kernel, request.shape, request.backwards, arguments);
        fwrite(&line, sizeof line, 1, stdout);
        for (int n = 0; n < request.count; ++n) {
            fwrite(contents[n], heads[n].size, 1, stdout);
            __builtin_free(contents[n]);
        }
        fflush(stdout);
    }
}
