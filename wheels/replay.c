// Loads a build of the kernels, and makes the calls that wheels/check.py has stored. It needs no Python.
// Arguments: the library, the file of calls, and a file for the results. It prints the processor's vector width.

#include <stdio.h>
#include <stdlib.h>
#ifdef _WIN32
#include <windows.h>
#define dlopen(path, how) LoadLibraryA(path)
#define dlsym(library, name) (void*)GetProcAddress(library, name)
#else
#include <dlfcn.h>
#endif

enum { PERFORM, LATTICE, ONE_EUROPEAN };
// Its two inputs follow it. Sizes are in bytes.
struct Call {
  long long kind, first_size, second_size, work_size, out_size, numbers[6];
};

static void* read_input(FILE* file, long long size) {
  void* input = malloc(size);
  if (fread(input, size, 1, file) != 1) exit(3);
  return input;
}

int main(int count, char** arguments) {
  if (count != 4) return 2;
  void* library = dlopen(arguments[1], RTLD_NOW);
  FILE *calls = fopen(arguments[2], "rb"), *results = fopen(arguments[3], "wb");
  if (!library || !calls || !results || !dlsym(library, "hoc_fingerprint")) return 2;
  int (*width)(void) = dlsym(library, "hoc_vector_width");
  void (*perform)(int, int, void*, void*, void*, void*, void*, int, int, int, int, long long) =
      dlsym(library, "hoc_perform");
  int (*lattices)(void*, void*, void*, void*, void*, void*, int, int, int, int, int, long long) =
      dlsym(library, "hoc_march_lattices");
  void (*european)(void*, void*, void*) = dlsym(library, "hoc_price_one_european");
  printf("%d\n", width());
  for (struct Call call; fread(&call, sizeof call, 1, calls) == 1;) {
    void *first = read_input(calls, call.first_size), *second = read_input(calls, call.second_size);
    char *room = calloc(call.work_size + 64, 1), *work = room + (64 - (size_t)room % 64),
         *out = calloc(call.out_size, 1);
    const long long* n = call.numbers;
    int one_idle_thread[3] = {0, 1, 0};
    if (call.kind == PERFORM)
      perform(n[0], n[1], first, second, work, one_idle_thread, out, n[2], n[3], n[4], 1, call.work_size / 8);
    if (call.kind == LATTICE)
      lattices(first, second, (double*)second + n[1], work, out, one_idle_thread, n[0], n[1], n[2], 1, 1,
               call.work_size / 8);
    if (call.kind == ONE_EUROPEAN) european(first, second, out);
    fwrite(out, call.out_size, 1, results);
    free(first), free(second), free(room), free(out);
  }
  return fclose(results);
}
