// What a launch can be asked to do; Task in gpu_hoc/backends/tasks.py has the same numbers.

HOC_CONSTANT int SMOOTH = 0, MARCH_PRODUCT = 1, MARCH_COUPLED = 2, EUROPEAN = 3, EUROPEAN_DERIVATIVES = 4;

template <int D, int Task>
HOC void perform(Team& team, const Job& job, int first, int stride, Arena arena) {
  if constexpr (Task == SMOOTH) march<D, PAYOFF_ONLY>(team, job, first, stride, arena);
  if constexpr (Task == MARCH_PRODUCT) march<D, PRODUCT>(team, job, first, stride, arena);
  if constexpr (Task == MARCH_COUPLED && D == 2) march<D, COUPLED>(team, job, first, stride, arena);
  if constexpr (Task >= EUROPEAN) European<D, Task == EUROPEAN_DERIVATIVES>::price_all(team, job, first, stride, arena);
}
