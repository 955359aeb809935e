#!/usr/bin/env bash
# Installs the committed tree in every supported way, and runs the sweep outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone --quiet "$root" source
"${PYTHON:-python3}" -m venv env
env/bin/pip install --quiet build
env/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }

check() {  # the solver that must run, and what to install
  env/bin/pip uninstall --quiet --yes gpu-hoc 2>/dev/null
  env/bin/pip install --quiet --no-cache-dir "$2"
  env/bin/gpu-hoc sweep --count 5 >prices.csv 2>messages.txt
  grep "by numpy/$1" messages.txt
  env/bin/python -c "from gpu_hoc.backends import launch; assert '__global__' in launch.source()"
}

check fused dist/*.whl
check fused dist/*.tar.gz
check fused "git+file://$scratch/source"
CC=/nonexistent CXX=/nonexistent check csr dist/*.tar.gz
test "$(grep -c slower messages.txt)" = 1
