"""These simulated rigs are logged as engineers log them, in few runs and with few sensors.

They have noise, friction and feedback. The reference estimate is the maximum of an extended Kalman
filter's likelihood on the true equations.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.signal import butter, lfilter

import dcl_jax as dcl

Drive = Callable[[np.random.Generator, int], np.ndarray]


def smooth(cutoff: float, size: float) -> Drive:
    def draw(rng: np.random.Generator, steps: int) -> np.ndarray:
        wave = lfilter(*butter(2, 2 * cutoff), rng.normal(size=steps + 300))[300:]
        return size * wave / wave.std()

    return draw


def stairs(low: float, high: float, hold: int) -> Drive:
    def draw(rng: np.random.Generator, steps: int) -> np.ndarray:
        levels = rng.uniform(low, high, steps)
        return np.repeat(levels, rng.integers(hold // 2, 2 * hold, steps))[:steps]

    return draw


def position(x: jax.Array, params: jax.Array) -> jax.Array:
    return x[:1]


@dataclass(frozen=True, eq=False)
class Rig:
    """`field(x, u, θ)` is dx/dt, and `sense(x, θ)` the outputs.

    Attributes:
        spans: (low, high) of each parameter.
        start: the mean and the standard deviation of the first state.
        kicks: the standard deviation of the disturbance on each state, per step.
        law: from (reference, outputs, previous outputs) to the logged input.
        wraps, flips: the first output is an angle; the first four are a quaternion, logged with a
            positive first entry.
        levels, repeats: the known values of each parameter, and the runs at each node.
    """

    field: Callable[..., jax.Array]
    dt: float
    steps: int
    spans: list[tuple[float, float]]
    start: list[list[float]]
    noise: list[float]
    drive: Drive | None = None
    sense: Callable[..., jax.Array] = position
    kicks: list[float] | float = 0.0
    law: Callable[..., jax.Array] | None = None
    quantum: float = 0.0
    dead_time: int = 0
    wraps: bool = False
    flips: bool = False
    substeps: int = 4
    levels: int = 5
    repeats: int = 3

    def _step(self, x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
        h = self.dt / self.substeps

        def substep(_: int, x: jax.Array) -> jax.Array:
            a = self.field(x, u, params)
            b = self.field(x + h / 2 * a, u, params)
            c = self.field(x + h / 2 * b, u, params)
            return x + h / 6 * (a + 2 * b + 2 * c + self.field(x + h * c, u, params))

        return jax.lax.fori_loop(0, self.substeps, substep, x)

    def _wrap(self, y: jax.Array) -> jax.Array:
        return y.at[0].set((y[0] + jnp.pi) % (2 * jnp.pi) - jnp.pi) if self.wraps else y

    @partial(jax.jit, static_argnums=0)
    def _record(self, values: Any, x: Any, drive: Any, kicks: Any, noise: Any) -> Any:
        def tick(carry: Any, row: Any) -> Any:
            (x, last, queue), (wanted, kick, error, params) = carry, row
            y = self._wrap(self.sense(x, params) + jnp.array(self.noise) * error)
            y = jnp.round(y / self.quantum) * self.quantum if self.quantum else y
            u = self.law(wanted, y, jnp.where(jnp.isnan(last), y, last)) if self.law else wanted
            queue = jnp.append(queue, u)
            following = self._step(x, queue[0], params) + jnp.array(self.kicks) * kick
            return (following, y, queue[1:]), (y, u)

        first = x, jnp.full(len(self.noise), jnp.nan), jnp.full(self.dead_time, drive[0])
        return jax.lax.scan(tick, first, (drive, kicks, noise, values))[1]

    @partial(jax.jit, static_argnums=0)
    def _deviance(self, params: Any, outputs: Any, inputs: Any) -> jax.Array:
        mean, deviation = jnp.array(self.start, float)
        sensors = jnp.diag(jnp.array(self.noise) ** 2 + self.quantum**2 / 12)
        disturbances = jnp.diag(jnp.array(self.kicks) ** 2 * jnp.ones(len(mean)))

        def tick(carry: Any, row: Any) -> Any:
            (x, covariance), (y, u) = carry, row
            c = jax.jacfwd(self.sense)(x, params)
            if self.flips:
                y = y.at[:4].multiply(jnp.sign(y[:4] @ x[:4]))
            error, spread = self._wrap(y - self.sense(x, params)), c @ covariance @ c.T + sensors
            gain = jnp.linalg.solve(spread, c @ covariance).T
            keep = jnp.eye(len(x)) - gain @ c
            x, covariance = x + gain @ error, keep @ covariance @ keep.T + gain @ sensors @ gain.T
            a = jax.jacfwd(self._step)(x, u, params)
            cost = error @ jnp.linalg.solve(spread, error) + jnp.linalg.slogdet(spread)[1]
            return (self._step(x, u, params), a @ covariance @ a.T + disturbances), cost

        acting = jnp.concatenate([jnp.full(self.dead_time, inputs[0]), inputs])[: len(inputs)]
        return jax.lax.scan(tick, (mean, jnp.diag(deviation**2)), (outputs, acting))[1].sum()

    def run(self, params: Any, rng: np.random.Generator, drive: Any = None) -> dcl.Trajectory:
        """`params` is one vector, or one for each step. `drive` replaces the random one."""
        if drive is None:
            drive = self.drive(rng, self.steps) if self.drive else np.zeros(self.steps)
        kicks, noise = (rng.normal(size=(self.steps, len(x))) for x in (self.start[0], self.noise))
        values = np.broadcast_to(params, (self.steps, len(self.spans)))
        y, u = self._record(values, rng.normal(*self.start), drive, kicks, noise)
        if self.flips:
            y = y.at[:, :4].multiply(jnp.sign(y[:, :1]))
        return dcl.Trajectory(y, u if self.drive else None, params)

    def known(self, seed: int) -> list[dcl.Trajectory]:
        rng = np.random.default_rng(1 + 10 * seed)
        nodes = itertools.product(*(np.linspace(*span, self.levels) for span in self.spans))
        return [self.run(node, rng) for node in nodes for _ in range(self.repeats)]

    def queries(self, count: int, seed: int) -> list[dcl.Trajectory]:
        rng, (low, high) = np.random.default_rng(2 + 10 * seed), np.array(self.spans).T
        shares = rng.uniform(0.08, 0.92, (count, len(low)))
        return [self.run(low + (high - low) * share, rng) for share in shares]

    def with_true_equations(self, query: dcl.Trajectory) -> np.ndarray:
        inputs = np.append(query.controls if self.drive else np.zeros(len(query.controls)), 0.0)

        def cost(params: Any) -> float:
            deviance = self._deviance(np.atleast_1d(params), query.states, inputs)
            return float(np.nan_to_num(deviance, nan=1e300))

        if len(self.spans) > 1:  # Started from the truth, to spare a search of the whole box.
            options = {"xatol": 1e-5, "fatol": 1e-3}
            return minimize(cost, query.params, method="Nelder-Mead", options=options).x
        nodes = np.linspace(*self.spans[0], 21)
        best = int(np.argmin([cost(node) for node in nodes]))
        ends = nodes[max(best - 1, 0)], nodes[min(best + 1, 20)]
        minimum = minimize_scalar(cost, bounds=ends, options={"xatol": 1e-6 * np.ptp(nodes)})
        return np.atleast_1d(minimum.x)


def _spring(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    mass, stiffness = params if len(params) > 1 else (params[0], 4.0)
    return jnp.array([x[1], (u - 0.4 * x[1] - stiffness * x[0] - 2 * x[0] ** 3) / mass])


def _duffing(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.array([x[1], -0.5 * x[1] - params[0] * x[0] - x[0] ** 3 + (2 + jnp.sin(x[0])) * u])


def _stage(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.array([x[1], (u - 2 * x[1] - 1.5 * jnp.tanh(x[1] / 0.01)) / params[0]])


def _servo(wanted: jax.Array, y: jax.Array, last: jax.Array) -> jax.Array:
    return jnp.clip(150 * (wanted - y[0]) - 1500 * (y[0] - last[0]), -15, 15)


def _heater(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.array([(0.5 * u - x[0]) / 20, (x[0] - params[0] * (x[1] - x[2])) / 120, 0.0])


def _frame(x: jax.Array, u: Any, params: jax.Array) -> jax.Array:
    q, v = x[:3], x[3:]
    stretch = jnp.diff(jnp.concatenate([jnp.zeros(1), q + 0.004 * v]))
    pull = 400 * (jnp.append(stretch[1:], 0.0) - stretch)
    return jnp.concatenate([v, pull / jnp.array([1.0, 1.0 + params[0], 1.0])])


def _arm(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.array([x[1], u - 0.5 * x[1] - params[0] * jnp.sin(x[0])])


def _damper(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """A mass on a spring and a Bouc-Wen element."""
    _, v, z = x
    force = u - 0.3 * v - 2 * x[0] - 3 * z
    return jnp.array([v, force / params[0], v - 2 * jnp.abs(v) * z - v * jnp.abs(z)])


def _bouc_wen(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """The same, with a stiffer element that yields early."""
    q, v, z = x
    force = u - 0.3 * v - params[0] * q - z
    return jnp.array([v, force, 4 * v - 3 * jnp.abs(v) * z - v * jnp.abs(z)])


def _gear_train(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """A motor drives a load through an elastic shaft with play. The states are the load's speed,
    the twist, and the motor's speed."""
    load, twist, motor = x
    torque = 40 * (twist - jnp.clip(twist, -0.02, 0.02))
    return jnp.array(
        [(torque - 0.8 * load) / params[0], motor - load, (u - 1.5 * motor - torque) / 0.5]
    )


def _loose_linkage(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """The same between two positions, with the load on a spring."""
    load, speed, motor, rate = x
    force = 30 * (motor - load - jnp.clip(motor - load, -0.05, 0.05))
    pushes = (force - 0.6 * speed - 3 * load) / params[0], (u - 2 * rate - force) / 0.4
    return jnp.array([speed, pushes[0], rate, pushes[1]])


def _saturated(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """A mass on a spring, pushed by an actuator that lags and then saturates."""
    force = jnp.clip(x[2], -1, 1) - 0.5 * x[1] - 3 * x[0]
    return jnp.array([x[1], force / params[0], 3 * (u - x[2])])


def _shaken_frame(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return _frame(x, u, params).at[3].add(u)


def _offset_spring(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.append(_spring(x, u, params), 0.0)


def _vehicle(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.array([x[1], (u - 0.2 * x[1] - 0.3 * x[1] * jnp.abs(x[1])) / params[0]])


def _body(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    """Euler's equations, with the attitude as a quaternion."""
    q, spin, inertia = x[:4], x[4:], jnp.array([params[0], 2.0, 3.0])
    turning = jnp.append(-q[1:] @ spin, q[0] * spin + jnp.cross(q[1:], spin)) / 2
    torque = u * jnp.array([1.0, 0.5, -0.7]) - 0.3 * spin - jnp.cross(spin, inertia * spin)
    return jnp.concatenate([turning, torque / inertia])


def _tanks(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    flows = jnp.sqrt(jnp.maximum(x, 1e-3)) * jnp.array([0.5, params[0]])
    return jnp.array([u - flows[0], flows[0] - flows[1]])


def _end_stop(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    force = u - 0.4 * x[1] - 2 * x[0] - 20 * jnp.maximum(x[0] - 0.4, 0)
    return jnp.array([x[1], force / params[0]])


def _pendulum(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    return jnp.array([x[1], u - params[0] * x[1] - 6 * jnp.sin(x[0])])


def _motor(x: jax.Array, u: jax.Array, params: jax.Array) -> jax.Array:
    friction = 0.1 * x[0] + 0.2 * jnp.tanh(x[0] / 0.1)
    return jnp.array([2 * x[1] - friction, 8 * (u - params[0] * x[1] - 0.5 * x[0])])


def _whole_state(x: jax.Array, params: jax.Array) -> jax.Array:
    return x


_NEAR_REST, _STIRRED = [[0, 0], [0.1, 0.1]], [[0, 0], [0.5, 0.5]]
RIGS = {
    "fast_spring": Rig(_spring, 0.04, 1000, [(1, 2)], _NEAR_REST, [0.02], smooth(0.03, 1.5)),
    "noisy_duffing": Rig(
        _duffing, 0.1, 400, [(-1, 1)], _STIRRED, [0.05, 0.05], smooth(0.1, 0.8), _whole_state
    ),
    "friction_stage": Rig(
        _stage,
        0.01,
        1000,
        [(1, 3)],
        [[0, 0], [0.05, 0.001]],
        [2e-5],
        smooth(0.008, 0.06),
        kicks=[0, 1e-4],
        law=_servo,
        quantum=1e-4,
        substeps=20,
    ),
    "heater": Rig(
        _heater,
        2.0,
        900,
        [(0.8, 1.6)],
        [[10, 35, 22], [3, 4, 2]],
        [0.05],
        stairs(0, 100, 40),
        lambda x, params: x[1:2],
        kicks=[0, 0.01, 0.003],
        quantum=0.1,
        dead_time=12,
    ),
    "ambient_frame": Rig(
        _frame,
        0.02,
        2000,
        [(0, 0.6)],
        [[0] * 6, [0.02] * 3 + [0.2] * 3],
        [0.3],
        sense=lambda x, params: _frame(x, 0.0, params)[5:],
        kicks=[0, 0, 0, 0.03, 0.03, 0.03],
    ),
    "spinning_arm": Rig(
        _arm,
        0.05,
        600,
        [(2, 4)],
        _STIRRED,
        [0.01, 0.03],
        smooth(0.01, 2.5),
        _whole_state,
        kicks=[0, 1e-3],
        wraps=True,
    ),
    "mass_and_stiffness": Rig(
        _spring,
        0.04,
        1000,
        [(1, 2), (3, 6)],
        _NEAR_REST,
        [0.02],
        smooth(0.03, 1.5),
        levels=4,
        repeats=1,
    ),
    # The first rig again, with about 5 and about 500 rows to a period.
    "coarse_spring": Rig(
        _spring, 0.7, 300, [(1, 2)], _NEAR_REST, [0.02], smooth(0.3, 0.8), substeps=12
    ),
    "oversampled_spring": Rig(
        _spring, 0.007, 5000, [(1, 2)], _NEAR_REST, [0.02], smooth(0.005, 1.5)
    ),
    "hysteresis": Rig(
        _damper, 0.04, 1000, [(1, 2)], [[0] * 3, [0.1] * 3], [0.01], smooth(0.02, 1.5)
    ),
    "three_modes": Rig(
        _shaken_frame,
        0.02,
        1000,
        [(0, 0.6)],
        [[0] * 6, [0.01] * 6],
        [0.005],
        smooth(0.12, 10),
        lambda x, params: x[2:3],
    ),
    "sensor_offset": Rig(
        _offset_spring,
        0.04,
        1000,
        [(1, 2)],
        [[0] * 3, [0.1, 0.1, 0.3]],
        [0.02],
        smooth(0.03, 1.5),
        lambda x, params: x[:1] + x[2:],
    ),
    "vehicle": Rig(
        _vehicle,
        0.1,
        600,
        [(1, 2)],
        [[0, 0], [50, 0.3]],
        [0.05],
        stairs(-1, 2, 30),
        kicks=[0, 2e-3],
    ),
    "tumbling_body": Rig(
        _body,
        0.05,
        500,
        [(1, 1.8)],
        [[1] + [0] * 6, [1e-3] * 4 + [0.3] * 3],
        [0.003] * 4 + [0.02] * 3,
        smooth(0.02, 1.5),
        _whole_state,
        flips=True,
    ),
    "two_tanks": Rig(
        _tanks,
        0.25,
        800,
        [(0.4, 0.7)],
        [[1, 1], [0.2, 0.2]],
        [0.01],
        stairs(0.15, 0.9, 30),
        lambda x, params: x[1:],
        kicks=[1e-3, 0],
    ),
    "end_stop": Rig(_end_stop, 0.04, 1000, [(1, 2)], _NEAR_REST, [0.01], smooth(0.03, 1.2)),
    "pendulum": Rig(_pendulum, 0.04, 800, [(0.3, 0.9)], _STIRRED, [0.02], smooth(0.02, 1.8)),
    "motor": Rig(
        _motor,
        0.02,
        800,
        [(1, 2)],
        _NEAR_REST,
        [0.03],
        stairs(-2, 2, 30),
        kicks=[2e-3, 0],
        dead_time=3,
    ),
    "bouc_wen": Rig(
        _bouc_wen,
        0.08,
        1000,
        [(1, 3)],
        [[0] * 3, [0.05, 0.05, 0.01]],
        [0.005],
        smooth(0.05, 1.2),
        kicks=[0, 1e-4, 1e-4],
    ),
    "backlash": Rig(
        _gear_train,
        0.025,
        1000,
        [(1, 2)],
        [[0] * 3, [0.05, 0.005, 0.05]],
        [0.01],
        smooth(0.04, 2.0),
        kicks=[1e-4, 0, 1e-4],
    ),
    "loose_linkage": Rig(
        _loose_linkage,
        0.04,
        1000,
        [(1, 2)],
        [[0] * 4, [0.02] * 4],
        [0.005],
        smooth(0.04, 1.5),
        kicks=[0, 1e-4, 0, 1e-4],
    ),
    "saturation": Rig(
        _saturated, 0.05, 1000, [(1, 2)], [[0] * 3, [0.1] * 3], [0.01], smooth(0.04, 1.6)
    ),
}
