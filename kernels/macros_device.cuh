// How CUDA spells the marks on functions and loops; team_host.h has the CPU's spelling.

#define HOC __device__ __forceinline__
#define HOC_APART __device__ __noinline__
#define HOC_WHOLE HOC_APART
// Inlined on a CPU, but apart here to spare registers.
#define HOC_LEAN HOC_APART
#define HOC_LAMBDA
#define HOC_UNROLL _Pragma("unroll")
// Left to itself the compiler unrolls long loop bodies, and runs out of registers.
#define HOC_ROLLED _Pragma("unroll 1")
// Each kernel is compiled alone, and uses only some of the constants.
#define HOC_CONSTANT [[maybe_unused]] constexpr
#define HOC_TABLE [[maybe_unused]] __device__ const
