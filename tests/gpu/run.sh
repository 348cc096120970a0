#!/usr/bin/env bash
# `make test-gpu`. With an NVIDIA GPU it runs the statistical tests there, and then the benchmark.
# Without one, it compiles for an H100. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."
bin=.venv-gpu/bin
test -x $bin/pip || "${PYTHON:-python3}" -m venv .venv-gpu

if nvidia-smi --list-gpus 2>/dev/null | grep -q GPU; then
    $bin/pip install --quiet --editable ".[test]" "jax[cuda12]"
    # With no fallback, so that a broken driver cannot pass the tests on the CPU.
    export JAX_PLATFORMS=cuda XLA_PYTHON_CLIENT_PREALLOCATE=false
    status=0
    $bin/python -m pytest -q -n 4 --as-users tests/test_ways_in.py tests/sampling/test_truth.py "$@" ||
        status=1
    $bin/python -m pytest -q -n 4 tests/kernels/test_invariance.py tests/gpu/test_precision.py \
        tests/estimators/test_{expectation,laplace,normalizer,training}.py "$@" || status=1
    $bin/python -m benchmarks.gpu
    exit $status
fi

echo "There is no NVIDIA GPU here, so this compiles for an H100 and runs nothing."
# The compiler alone is a fifth of the whole CUDA build. JAX must be of the plugin's version.
$bin/pip install --quiet jax-cuda12-plugin nvidia-cuda-nvcc-cu12
version=$($bin/python -c "from importlib.metadata import version; print(version('jax-cuda12-plugin'))")
$bin/pip install --quiet --editable ".[test]" "jax==$version" "jaxlib==$version"
nvcc=$($bin/python -c "import nvidia.cuda_nvcc as nvcc; print(nvcc.__path__[0])")
export HOMJAX_H100=1 JAX_PLATFORMS=cpu
export XLA_FLAGS="--xla_gpu_cuda_data_dir=$nvcc --xla_gpu_autotune_level=0"
exec $bin/python -m pytest -q -n auto --maxprocesses 8 tests/gpu/test_h100.py "$@"
