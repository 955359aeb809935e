// Launches KERNEL, from the file that the build includes first. All blocks run at once.
// Standard input: the launch's numbers, then its five arrays. Standard output: the last three.

namespace {

struct {
  long long blocks, threads, shared_bytes, count, stage_count, keep, team_blocks, work_size, bytes[5];
} launch;
void* arrays[5];

struct Thread {
  pthread_t handle;
  unsigned block, index;
  void* memory;
  pthread_barrier_t* barrier;
};

void* enter(void* argument) {
  const Thread& thread = *(Thread*)argument;
  blockIdx.x = thread.block;
  threadIdx.x = thread.index;
  block_memory = (double (*)[])thread.memory;
  block_barrier = thread.barrier;
  KERNEL((double*)arrays[0], (double*)arrays[1], (double*)arrays[2], (unsigned*)arrays[3], (double*)arrays[4],
         launch.count, launch.stage_count, launch.keep, launch.team_blocks, launch.work_size);
  return nullptr;
}

}  // namespace

int main() {
  if (fread(&launch, sizeof launch, 1, stdin) != 1) return 3;
  // Each array has an allocation of its exact size, so that AddressSanitizer sees an overrun.
  for (int a = 0; a < 5; ++a)
    if (fread(arrays[a] = malloc(launch.bytes[a]), launch.bytes[a], 1, stdin) != 1) return 3;
  gridDim.x = launch.blocks;
  blockDim.x = launch.threads;
  std::vector<pthread_barrier_t> barriers(launch.blocks);
  std::vector<Thread> threads;
  for (unsigned block = 0; block < launch.blocks; ++block) {
    pthread_barrier_init(&barriers[block], nullptr, launch.threads);
    // All ones is a NaN, which shows up any read of shared memory that was never written.
    void* memory = memset(malloc(launch.shared_bytes), 0xff, launch.shared_bytes);
    for (unsigned index = 0; index < launch.threads; ++index)
      threads.push_back({{}, block, index, memory, &barriers[block]});
  }
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 1 << 18);
  for (Thread& thread : threads)
    if (pthread_create(&thread.handle, &attributes, enter, &thread)) _exit(4);
  for (Thread& thread : threads) pthread_join(thread.handle, nullptr);
  for (int a = 2; a < 5; ++a) fwrite(arrays[a], launch.bytes[a], 1, stdout);
}
