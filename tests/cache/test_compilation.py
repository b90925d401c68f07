"""A kernel must give the same values when it is freshly compiled and when it comes from the cache."""

from numba.core.dispatcher import Dispatcher

from lensscan.simulation import extrinsic_kernel
from lensscan.strain import marginal_kernel


def test_no_kernel_with_reordered_arithmetic_is_called_by_compiled_code():
    for module in (extrinsic_kernel, marginal_kernel):
        values = vars(module)
        kernels = {name: each for name, each in values.items() if isinstance(each, Dispatcher)}
        fast = {name for name, each in kernels.items() if each.targetoptions.get("fastmath")}
        assert fast
        for name, kernel in kernels.items():
            assert fast.isdisjoint(kernel.py_func.__code__.co_names), name
