"""XLA options for tests that compile for far longer than they run."""

from jaxprice._catalogue import quick_compile_options

QUICK = quick_compile_options()
UNOPTIMISED = QUICK | {"xla_backend_optimization_level": 0}
