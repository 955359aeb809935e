// The kernels' source, for any team that the including file has defined.

#include "declarations.cuh"
#include "grid.cuh"
#include "stencil.cuh"
#include "line.cuh"
#include "payoff.cuh"
#include "smoothing.cuh"
#include "weights.cuh"
#include "line_sums.cuh"
#include "transposed_march.cuh"
#include "exercise.cuh"
#include "events.cuh"
#include "ridge.cuh"
#include "principal_axes_step.cuh"
#include "asset_axes_step.cuh"
#include "march.cuh"
#include "adjoint/steps.cuh"
#include "adjoint/maturity.cuh"
#include "adjoint/march.cuh"
#include "european/algebra.cuh"
#include "european/problem.cuh"
#include "european/crossing.cuh"
#include "european/frame.cuh"
#include "european/greeks.cuh"
#include "european/refine.cuh"
#include "european/second_frame.cuh"
#include "european/kinks.cuh"
#include "european/price.cuh"
#include "adi/axis.cuh"
#include "adi/operator.cuh"
#include "adi/lines.cuh"
#include "adi/terms.cuh"
#include "adi/ridge.cuh"
#include "adi/states.cuh"
#include "adi/march.cuh"
#include "lattice/spans.cuh"
#include "lattice/nodes.cuh"
#include "lattice/motion.cuh"
#include "lattice/rules.cuh"
#include "lattice/slopes.cuh"
#include "lattice/march.cuh"

template <int D, int Which>
HOC void perform(Team& team, const Job& job, int first, int stride, Arena arena) {
  if constexpr (Which == Task::TRANSPOSED || Which == Task::TRANSPOSED_DERIVATIVES)
    TransposedMarch<D, Which == Task::TRANSPOSED_DERIVATIVES>::price_all(team, job, first, stride, arena);
  else if constexpr (Which == Task::ADI)
    march_all_adi<D>(team, job, first, stride, arena);
  else if constexpr (Which == Task::MARCH_WITH_SLOPES)
    march_all_with_slopes<D>(team, job, first, stride, arena);
  else if constexpr (Which != Task::MARCH_ASSET_AXES || D == 2)
    march_all<D, Which>(team, job, first, stride, arena);
}
