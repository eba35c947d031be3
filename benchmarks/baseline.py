"""What jtdnet is compared with: Experiment 3 written the straightforward way, without jtdnet."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

ALPHAS = [0.1, 0.25, 0.5, 0.75, 1.0]


def walk_tables(depth):
    """For each node of the tree: its action, its parent (-1 for the bit) and its true values."""
    paths = [p for k in range(1, depth + 1) for p in itertools.product((0, 1), repeat=k)]
    place = {path: index for index, path in enumerate(paths)}
    truth = np.zeros((7, len(paths)), np.float32)
    for index, path in enumerate(paths):
        states = np.arange(7)
        for action in path:
            states = np.clip(states + 2 * action - 1, 0, 6)
        truth[:, index] = states % 6 == 0
    return np.array([p[0] for p in paths]), np.array([place.get(p[1:], -1) for p in paths]), truth


def jax_baseline(depth, steps, bin):
    """`vmap(scan(step))` with `W @ x`, `outer` and a key for each step; maps keys and alphas."""
    actions, parents, truth = map(jnp.asarray, walk_tables(depth))
    n = len(actions)

    def run(key, alpha):
        def step(carry, key):
            w, x, y, state = carry
            a = jax.random.bernoulli(key).astype(jnp.int32)
            state = jnp.clip(state + 2 * a - 1, 0, 6)
            bit = state % 6 == 0
            x_next = jnp.concatenate([jnp.ones(1), jax.nn.one_hot(2 * a + bit, 4), y])
            z = jnp.append(jax.nn.sigmoid(w @ x_next), bit)[parents]
            w = w + alpha * jnp.outer((z - y) * (actions == a) * y * (1 - y), x)
            y_next = jax.nn.sigmoid(w @ x_next)
            errors = jnp.mean((y_next - truth[state]) ** 2), (y[a] - bit) ** 2
            return (w, x_next, y_next, state), errors

        def one_bin(carry, key):
            carry, errors = jax.lax.scan(step, carry, jax.random.split(key, bin))
            return carry, [jnp.sqrt(error.mean()) for error in errors]

        start = jnp.zeros((n, n + 5)), jnp.zeros(n + 5), jnp.zeros(n), jnp.int32(3)
        return jax.lax.scan(one_bin, start, jax.random.split(key, steps // bin))[1]

    return jax.vmap(run)


def numpy_loop(depth, steps, alphas):
    """A Python loop over time, with the runs side by side in NumPy. Returns each run's RMSE."""
    actions, parents, truth = walk_tables(depth)
    runs, n, rng = len(alphas), len(actions), np.random.default_rng(0)
    w, x, y = (np.zeros((runs, *shape), np.float32) for shape in [(n, n + 5), (n + 5,), (n,)])
    state, squared = np.full(runs, 3), np.zeros(runs)
    fixed = np.column_stack([np.ones(4), np.eye(4)]).astype(np.float32)

    def predict(w, x):
        return 1 / (1 + np.exp(-(w @ x[..., None])[..., 0]))

    for _ in range(steps):
        a = rng.integers(2, size=runs)
        state = np.clip(state + 2 * a - 1, 0, 6)
        bit = state % 6 == 0
        x_next = np.hstack([fixed[2 * a + bit], y])
        z = np.hstack([predict(w, x_next), bit[:, None]])[:, parents]
        d = alphas[:, None] * (z - y) * (actions == a[:, None]) * y * (1 - y)
        w += d[:, :, None] * x[:, None, :]
        x, y = x_next, predict(w, x_next)
        squared += ((y - truth[state]) ** 2).mean(1)
    return np.sqrt(squared / steps)
