"""dimerode against the best-tuned peers. Run `python -m studies.benchmark --help`."""

import os

# Set before NumPy and JAX load: every side runs on one thread.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1", NPROC="1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
