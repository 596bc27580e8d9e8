"""Theorem 1 as one CUDA kernel: the method of `numba_peers.solution`, with no gap and no status.

Without a card, `NUMBA_ENABLE_CUDASIM=1` runs it in Numba's simulator.
"""

import math

import numba
import numpy as np
from numba import cuda

NODES = 5
_THREADS = 4 if numba.config.ENABLE_CUDASIM else 256
_MOST_STEPS = 100


@cuda.jit(device=True)
def _add_up(value, sums, index):
    """Add the values of a block's threads to `sums[index]`."""
    parts, thread = cuda.shared.array(_THREADS, numba.float64), cuda.threadIdx.x
    parts[thread], half = value, _THREADS // 2
    while half:
        cuda.syncthreads()
        if thread < half:
            parts[thread] += parts[thread + half]
        half //= 2
    if thread == 0:
        cuda.atomic.add(sums, index, parts[0])
    cuda.syncthreads()


@cuda.jit(fastmath=True)
def _solve(gains, p_avg, p_max, noise, peak, u, power, tau0, tau, rates, sums):
    """The tables are flat. `sums` has each step's energy and slope, and last the throughput."""
    first, stride, grid = cuda.grid(1), cuda.gridsize(1), cuda.cg.this_grid()
    epochs, budget, scale = len(peak), p_avg / p_max, p_max / noise
    for index in range(first, len(sums), stride):
        sums[index] = 0.0
    grid.sync()

    low, high, price = 0.0, 1 / budget, 1 / budget / 3
    for step in range(_MOST_STEPS):
        energy, slope = 0.0, 0.0
        for i in range(first, epochs, stride):
            if step == 0:
                total = 0.0
                for j in range(NODES):
                    total += gains[i * NODES + j] ** 2
                peak[i] = total * scale
                u[i] = 0.6 * math.log1p(total * scale)
            top, charging = peak[i], 0.0
            if top > price:
                root, decay, steepness = u[i], 1.0, 1.0
                for _ in range(50):
                    decay = math.exp(-root)
                    steepness = 1 + (top - 1) * decay
                    move = (root + price - steepness) / steepness
                    root = max(root - move, 0.0)
                    if abs(move) < 1e-7:
                        decay *= 1 + move
                        steepness = 1 + (top - 1) * decay
                        break
                inverse = 1 / steepness
                u[i], charging = root, (1 - decay) * inverse
                energy += charging
                slope += top * decay * inverse**3
            tau0[i] = charging
        _add_up(energy / epochs, sums, 2 * step)
        _add_up(slope / epochs, sums, 2 * step + 1)
        grid.sync()
        energy, slope = sums[2 * step], sums[2 * step + 1]
        if abs(energy - budget) < 1e-11 * budget:
            break
        low, high = (price, high) if energy > budget else (low, price)
        price += (energy - budget) * energy / budget / max(slope, 1e-300)
        if not low < price < high:
            price = (low + high) / 2

    value = 0.0
    for link in range(first, epochs * NODES, stride):  # By links, so that the stores coalesce.
        i = link // NODES
        share = (1 - tau0[i]) * scale / peak[i] * gains[link] ** 2
        rate = share * u[i] * (1 / math.log(2.0)) if tau0[i] > 0 else 0.0
        tau[link], rates[link] = share, rate
        value += rate
        if link == i * NODES:
            power[i] = p_max if tau0[i] > 0 else 0.0
    _add_up(value / epochs, sums, len(sums) - 1)


class Solver:
    """A problem with all its buffers on the card, so that a call is one launch."""

    def __init__(self, gains, *, p_avg, p_max, noise):
        by_epoch = [cuda.device_array(len(gains)) for _ in range(4)]
        self.tau, rates = (cuda.device_array(gains.size) for _ in range(2))
        self._sums = cuda.device_array(2 * _MOST_STEPS + 1)
        given = cuda.to_device(gains.ravel()), p_avg, p_max, noise
        self._arguments = *given, *by_epoch, self.tau, rates, self._sums
        blocks = 1  # The simulator can synchronise no more.
        kernel = _solve
        if not numba.config.ENABLE_CUDASIM:
            kernel = _solve.specialize(*self._arguments)
            (compiled,) = kernel.overloads.values()
            blocks = min(compiled.max_cooperative_grid_blocks(_THREADS), -(-len(gains) // _THREADS))
        self._launch = kernel[blocks, _THREADS]

    def __call__(self):
        self._launch(*self._arguments)
        cuda.synchronize()
        return self

    @property
    def throughput(self):
        return np.float64(self._sums.copy_to_host()[-1])
