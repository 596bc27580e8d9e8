"""How often a program's open loops turn. Only a run can tell, and a CPU's serves as well."""

import collections
import contextlib
import itertools
from unittest import mock

import jax
from jax._src.lax.control_flow import loops


@contextlib.contextmanager
def as_on_a_gpu(on_event=None):
    """Trace what a GPU would run, with the open loops named `loop0`, `loop1` and so on.

    When the program runs, `on_event` gets a loop's name with "start" or "turn".
    """
    numbers, while_loop = itertools.count(), jax.lax.while_loop

    def named(unfinished, advance, start):
        name = f"loop{next(numbers)}"

        def tell(event):
            if on_event:
                jax.debug.callback(lambda: on_event(name, event))

        def turn(state):
            tell("turn")
            return advance(state)

        tell("start")
        with jax.named_scope(name):
            return while_loop(unfinished, turn, start)

    jax.clear_caches()  # The names follow the order of tracing.
    with (
        mock.patch("jax.default_backend", return_value="gpu"),
        mock.patch("jax.lax.platform_dependent", lambda *given, cpu, default: default(*given)),
        mock.patch("jax.lax.while_loop", named),
        mock.patch.object(loops, "while_loop", named),  # `fori_loop` calls this one.
    ):
        yield


def mean_turns(function, arguments):
    """Each open loop's turns for one start, by its name. One that never starts has 0."""
    events = []
    with as_on_a_gpu(lambda *event: events.append(event)):
        jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    counts = collections.Counter(events)
    return collections.Counter(
        {name: counts[name, "turn"] / counts[name, "start"] for name, _ in counts}
    )
