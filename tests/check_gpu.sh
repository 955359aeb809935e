#!/usr/bin/env bash
# For a machine with an NVIDIA card: installs, runs the GPU tests and the benchmark, and writes gpu-report.md.
set -uo pipefail
cd "$(dirname "$0")/.."

if ! card=$(nvidia-smi --query-gpu=name,compute_cap,driver_version,memory.total --format=csv,noheader 2>/dev/null) ||
  [ -z "$card" ]; then
  echo "check-gpu: no GPU was found, as nvidia-smi is missing or lists no card" >&2
  exit 1
fi
IFS=', .' read -r major minor driver _ <<<"${card#*, }"
# CUDA 13 needs driver 580, and has dropped the cards before compute capability 7.5.
cuda=$((driver >= 580 && 10 * major + minor >= 75 ? 13 : 12))

"${PYTHON:-python3}" -m venv .venv-gpu && .venv-gpu/bin/pip install --quiet -e ".[cuda$cuda,test]" || exit 1
failed=0
section() {  # a title, and the command whose last lines go under it
  printf '\n## %s\n\n```text\n' "$1"
  "${@:2}" 2>&1 | tail -n 80 || failed=1
  printf '```\n'
}
report() {
  printf '# gpu-hoc on %s\n\nCommit %s, the cuda%s extra.\n' "$card" "$(git rev-parse --short HEAD 2>/dev/null)" "$cuda"
  # The tests would be skipped, and pass, if CuPy could not use the card.
  section "A first price" .venv-gpu/bin/gpu-hoc sweep --count 3 --backend cupy
  section Doctor .venv-gpu/bin/gpu-hoc doctor
  section Tests .venv-gpu/bin/pytest -q -m gpu --tb=line
  section Benchmark .venv-gpu/bin/python bench/run.py correlations gpu
  return "$failed"
}
report | tee gpu-report.md
status=$?
echo "Please send us gpu-report.md."
exit "$status"
