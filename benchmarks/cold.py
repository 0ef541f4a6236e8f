"""Import and first-call times at n = 4, each the median of three fresh processes."""

import statistics
import sys
import tempfile
import time


def _measure(what: str, cache: str) -> list[float]:
    began = time.perf_counter()
    import diffrax  # noqa: F401 (its time is the peer's)
    import jax
    import numpy as np

    if what != "kvaerno":
        import dynbep
    imported = time.perf_counter() - began
    import discrete
    import dynbep
    from tests.generators.box_problems import family

    from .common import median_time
    from .flow_solvers import diffrax_run
    from .schemes import numpy_loop

    case = family(4)
    if cache != "none":
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    kvaerno = diffrax_run(case, np.r_[0, np.geomspace(1e-2, 1e8, 199)], "Kvaerno5")
    call = {
        "simulate": lambda: dynbep.simulate(case.problem, dynbep.flows.FBF(*case.schedules)),
        "iterate": lambda: dynbep.iterate(case.problem, discrete.FBF(*case.schedules), steps=10_000),
        "kvaerno": lambda: np.asarray(kvaerno(1e-6, 40_000)),
    }[what]
    began = time.perf_counter()
    call()
    first = time.perf_counter() - began
    loop = median_time(lambda: numpy_loop(case.S, case.q, case.c, (-1, 1), 0.9, 0.9, 1000), 0.1) / 1000
    return [imported, first, median_time(call, 0.2), loop]


def cold_times() -> None:
    from .common import in_fresh_process, row, show, table

    def medians(what: str, cache: str) -> list[float]:
        return [
            statistics.median(each)
            for each in zip(*(in_fresh_process("cold", what, cache) for _ in range(3)), strict=True)
        ]

    table("Cold times at n = 4", "call", "import", "first call", "first call, disk cache", "later calls")
    names = {
        "simulate": "`simulate` to 1e8",
        "iterate": "`iterate`, 10,000 steps",
        "kvaerno": "Kvaerno5 by hand",
    }
    found = {}
    for what, name in names.items():
        imported, first, warm, _ = found[what] = medians(what, "none")
        with tempfile.TemporaryDirectory() as cache:
            in_fresh_process("cold", what, cache)
            row(name, show(imported), show(first), show(medians(what, cache)[1]), show(warm))
    _, first, warm, loop = found["iterate"]
    print(
        f"\nThe first `simulate` costs {found['simulate'][1] / found['kvaerno'][1]:.2f} times the first Kvaerno5 solve."
    )
    print(
        f"Compiling `iterate` pays off against the NumPy loop after {first / (loop - warm / 10_000):,.0f} iterations."
    )


if __name__ == "__main__":
    print(*_measure(*sys.argv[1:]))
