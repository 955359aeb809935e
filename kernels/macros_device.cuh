// How CUDA spells the marks on functions and loops; team_host.h has the CPU's spelling.

#define HOC __device__ __forceinline__
#define HOC_APART __device__ __forceinline__
#define HOC_UNROLL _Pragma("unroll")
