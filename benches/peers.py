"""The other tools' side of the race. Prints {job: [seconds, result]} for each job that is named.

Each job gets the same inputs as varda's, and returns a number that varda's run should also give.
"""

import contextlib
import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# The part that is timed, and what turns its output into the number to compare.
Job = tuple[Callable[[], Any], Callable[[Any], float | None]]


def noise(stream: int, shape: tuple[int, ...], mean: float, sd: float) -> Array:
    """Uniform values from the SplitMix64 hash of their index, as in src/inputs.rs."""
    bits = (np.arange(np.prod(shape), dtype=np.uint64) + np.uint64(1 + (stream << 40))) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    share = ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53
    return np.asarray(mean + sd * 12**0.5 * (share - 0.5)).reshape(shape)


def load_jax() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def runge_kutta(arrays: Any, dt: float) -> Callable[[Any], Any]:
    """A step of Lorenz-96 along the first axis, in numpy or JAX."""

    def tendency(x: Any) -> Any:
        return arrays.roll(x, 1, 0) * (arrays.roll(x, -1, 0) - arrays.roll(x, 2, 0)) + 8 - x

    def step(x: Any) -> Any:
        slopes = [tendency(x)]
        for reach in (0.5, 0.5, 1.0):
            slopes.append(tendency(x + reach * dt * slopes[-1]))
        return x + dt / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

    return step


def norm(values: Any) -> float:
    return float(np.linalg.norm(values))


def forecast() -> Job:
    jax = load_jax()
    step, members = (
        runge_kutta(jax.numpy, 0.01),
        jax.numpy.asarray(noise(0, (200, 400), 2, 3).T.copy()),
    )
    advance = jax.jit(lambda start: jax.lax.fori_loop(0, 100, lambda _, state: step(state), start))
    return lambda: advance(members).block_until_ready(), norm


def gradient() -> Job:
    jax = load_jax()
    step = runge_kutta(jax.numpy, 0.01)

    def observe(state: Any, observed: Any) -> tuple[Any, Any]:
        state = step(state)
        return state, jax.numpy.sum((state - observed) ** 2)

    both = jax.jit(
        jax.value_and_grad(lambda x, ys: x @ x / 50 + 2 * jax.lax.scan(observe, x, ys)[1].sum())
    )
    start, observed = (
        jax.numpy.asarray(noise(0, (4000,), 2, 3)),
        jax.numpy.asarray(noise(1, (100, 4000), 2, 3)),
    )
    return lambda: jax.block_until_ready(
        both(start, observed)
    ), lambda found: float(found[0]) + norm(found[1])


def envar() -> Job:
    jax = load_jax()
    step, random = runge_kutta(jax.numpy, 0.01), np.random.default_rng(0)
    window = jax.jit(
        lambda states: jax.lax.scan(lambda state, _: (step(state),) * 2, states, length=80)[1]
    )
    centre, observed = noise(0, (400, 1), 2, 3), noise(1, (32000,), 2, 3)

    def iteration() -> Array:
        perturbations = random.normal(0, 5e-6, (400, 200))
        outputs = np.asarray(window(np.hstack([centre, centre + perturbations]))).reshape(
            32000, 201
        )
        responses, misfit = outputs[:, 1:] - outputs[:, :1], observed - outputs[:, 0]
        np.linalg.solve(
            responses.T @ responses + perturbations.T @ perturbations / 100, responses.T @ misfit
        )
        return np.asarray(misfit)

    return iteration, lambda misfit: 2 * norm(misfit) ** 2 + norm(centre) ** 2 / 50


def twin(name: str, size: int, members: int, cycles: int, **settings: Any) -> Job:
    from dapper import da_methods, mods
    from dapper.mods.Lorenz96 import step
    from dapper.tools import localization, progressbar, randvars

    progressbar.disable_progbar = True
    truth, advance = [noise(0, (size,), 2, 3)], runge_kutta(np, 0.05)
    for _ in range(cycles):
        truth.append(advance(truth[-1]))
    states, first = np.array(truth), truth[0] + noise(1, (members, size), 0, 0.1**0.5)
    observed = states[1:] + noise(2, (cycles, size), 0, 1)
    operator = mods.partial_Id_Obs(size, np.arange(size))
    operator.update(noise=1, localizer=localization.nd_Id_localization((size,), (1,)))
    times = mods.Chronology(0.05, dko=1, Ko=cycles - 1, BurnIn=0)
    start = randvars.RV(size, func=lambda _: first.copy())
    setup = mods.HiddenMarkovModel({"M": size, "model": step, "noise": 0}, operator, times, start)
    method = getattr(da_methods, name)(N=members, infl=1.02, **settings)
    return (
        lambda: method.assimilate(setup, states, observed, liveplots=False),
        lambda _: float(method.stats.err.rms.a[9]),
    )


def letkf_lapack() -> Job:
    """Only the Gram matrices and their eigendecompositions are timed. The rest is the check."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)
    table, prior = noise(0, (2000, 50, 41), 0, 1), noise(1, (2000, 40), 0, 1)
    anomalies = (table[..., :40] - table[..., :40].mean(2, keepdims=True)).transpose(0, 2, 1).copy()

    def analysis(found: tuple[Array, Array]) -> float:
        (values, vectors), mean = found, prior.mean(1, keepdims=True)
        along = np.einsum("pmk,pm->pk", vectors, prior - mean)
        pull = np.einsum("pmk,pm->pk", vectors, np.einsum("pmo,po->pm", anomalies, table[..., 40]))
        shift = np.sum(along * pull / values, axis=1, keepdims=True)
        return norm(mean + shift + np.einsum("pmk,pk->pm", vectors, along * np.sqrt(39 / values)))

    return lambda: np.linalg.eigh(
        anomalies @ anomalies.transpose(0, 2, 1) + 39 * np.eye(40)
    ), analysis


def esmda() -> Job:
    from iterative_ensemble_smoother import ESMDA

    random = np.random.default_rng(0)
    ensemble, predicted = (
        random.uniform(-1.7, 1.7, (1_000_000, 100)),
        random.uniform(-1.7, 1.7, (10_000, 100)),
    )

    def update() -> None:
        smoother = ESMDA(np.ones(10_000), np.zeros(10_000), alpha=4, seed=1)
        smoother.prepare_assimilation(Y=predicted)
        smoother.assimilate_batch(X=ensemble, overwrite=True)

    return update, lambda _: None


def lbfgs() -> Job:
    from scipy.optimize import minimize

    curvatures, limits = (
        np.logspace(0, 4, 100_000),
        {"maxiter": 100, "maxcor": 10, "ftol": 0, "gtol": 0},
    )

    def bowl(x: Array) -> tuple[float, Array]:
        offsets = x - 1
        slopes = curvatures * offsets
        return float(slopes @ offsets) / 2, slopes

    return (
        lambda: minimize(
            bowl, np.zeros_like(curvatures), jac=True, method="L-BFGS-B", options=limits
        ),
        lambda found: float(np.log(found.fun)),
    )


def ode_fit() -> Job:
    from scipy.integrate import solve_ivp
    from scipy.optimize import least_squares

    def log_counts(logs: Array) -> Array:
        prey, predator, a, b, c, d = np.exp(logs)
        run = solve_ivp(
            lambda _, n: [(a - b * n[1]) * n[0], (d * n[0] - c) * n[1]],
            (0, 20),
            [prey, predator],
            "DOP853",
            np.arange(21),
            rtol=1e-8,
            atol=1e-10,
        )
        return np.asarray(np.log(run.y.T).ravel())

    observed = log_counts(np.log([34, 5.8, 0.54, 0.027, 0.8, 0.024])) + noise(0, (42,), 0, 0.25)
    median = np.log([30, 4, 0.7, 0.03, 0.7, 0.03])

    def residuals(logs: Array) -> Array:
        return np.concatenate([(logs - median) / 0.5, (log_counts(logs) - observed) / 0.25])

    return lambda: least_squares(residuals, median), lambda found: float(found.cost)


def gemm() -> Job:
    # These are the transposes of varda's matrices.
    left, right = noise(0, (2000, 2000), 0, 1), noise(1, (2000, 2000), 0, 1)
    return lambda: right @ left, lambda product: norm(product[0])


JOBS: dict[str, Callable[[], Job]] = {
    "forecast": forecast,
    "gradient": gradient,
    "envar": envar,
    "etkf_twin": lambda: twin("EnKF", 40, 24, 1000, upd_a="Sqrt"),
    "letkf_twin": lambda: twin("LETKF", 400, 40, 10, loc_rad=8),
    "letkf_lapack": letkf_lapack,
    "esmda": esmda,
    "lbfgs": lbfgs,
    "ode_fit": ode_fit,
    "gemm": gemm,
}


def measure(name: str) -> list[float | None]:
    """The shortest of 5 runs after a warm-up (2 of a slow job), and the result."""
    run, result = JOBS[name]()
    output, seconds = run(), list[float]()
    while len(seconds) < (2 if seconds and seconds[0] > 2 else 5):
        began = time.perf_counter()
        run()
        seconds.append(time.perf_counter() - began)
    return [min(seconds), result(output)]


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    with contextlib.redirect_stdout(sys.stderr):
        figures = {name: measure(name) for name in sys.argv[1:] or JOBS}
    print(json.dumps(figures))
