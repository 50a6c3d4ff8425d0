"""Count the turns of loops that each entry point takes in sequence, as compiled for a GPU.

Each turn launches kernels, and where a loop's end depends on the data the GPU also waits for the
host. The program that a GPU would get runs here on the CPU with counters in it. Loops inside
library calls, such as a Cholesky factorisation, are not counted.
"""

from unittest import mock

import jax
import jax.numpy as jnp
from _common import parser, print_table
from _entry_points import entry_points
from jax.extend.core import ClosedJaxpr, Literal

CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


def counted(program, turns, *inputs):
    """A jaxpr's outputs, and `turns` plus its own: [in all, in loops that depend on the data]."""
    program = program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())
    jaxpr = program.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))
    read = lambda atom: (
        jnp.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else known[atom]
    )
    for equation in jaxpr.eqns:
        outputs, turns = _equation(equation, turns, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars)), turns


def _equation(equation, turns, values):
    primitive, options = equation.primitive, equation.params
    if primitive.name in CALLS:
        return counted(options[CALLS[primitive.name]], turns, *values)
    if primitive.name == "cond":
        branch = lambda program: lambda: counted(program, turns, *values[1:])
        return jax.lax.switch(values[0], list(map(branch, options["branches"])))
    if primitive.name == "custom_linear_solve":
        lengths = options["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        needed = values[first : first + lengths.solve] + values[sum(lengths) :]
        return counted(options["jaxprs"].solve, turns, *needed)
    if primitive.name == "scan":
        return _scan(options, turns, values)
    if primitive.name == "while":
        return _while(options, turns, values)
    outputs = primitive.bind(*values, **primitive.get_bind_params(options))
    return outputs if primitive.multiple_results else [outputs], turns


def _scan(options, turns, values):
    fixed, carried, length = options["num_consts"], options["num_carry"], options["length"]

    def turn(carry, inputs):
        outputs, turns = counted(options["jaxpr"], carry[1], *values[:fixed], *carry[0], *inputs)
        return (outputs[:carried], turns), outputs[carried:]

    start, inputs = (values[fixed : fixed + carried], turns), values[fixed + carried :]
    (last, turns), stacked = jax.lax.scan(turn, start, inputs, length, options["reverse"])
    # What is wholly unrolled is no loop, and nor is the remainder of what is partly so.
    own = length // (options["unroll"] or length or 1)
    return last + stacked, turns + jnp.array([own if own > 1 else 0, 0])


def _while(options, turns, values):
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    going = lambda carry: counted(options["cond_jaxpr"], turns, *values[:first], *carry[0])[0][0]

    def turn(carry):
        new, turns = counted(options["body_jaxpr"], carry[1] + 1, *values[first:second], *carry[0])
        if (still := going(carry)).ndim:
            # Under `vmap`, members that have finished wait for the rest.
            spread = lambda x: jax.lax.broadcast_in_dim(still, x.shape, range(still.ndim))
            new = [jax.lax.select(spread(x), x, old) for x, old in zip(new, carry[0], strict=True)]
        return new, turns

    return jax.lax.while_loop(lambda carry: going(carry).any(), turn, (values[second:], turns))


def count(function, platform):
    """The turns of `function(0.1)`, where the library takes `platform` for JAX's default."""
    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: platform):
        program = jax.make_jaxpr(function)(0.1)
    return jax.jit(lambda x: counted(program, jnp.zeros(2, int), x)[1])(0.1).tolist()


if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("--only", nargs="+", help="entry points, by part of their names")
    arguments.add_argument("--cpu", action="store_true", help="count a CPU's program too")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Each program runs once, so compiling is nearly all of the time.
    jax.config.update("jax_disable_most_optimizations", True)
    words = options.only or (["repricing.simulate"] if options.quick else [""])
    platforms = ["gpu", "cpu"] if options.cpu else ["gpu"]
    rows = [
        [name, *(f"{n:,}" for platform in platforms for n in count(function, platform))]
        for name, function in entry_points().items()
        if any(word in name for word in words)
    ]
    header = ["Entry point", "Turns", "That depend on the data", "Turns on a CPU", "That depend"]
    print_table(header[: 1 + 2 * len(platforms)], rows)
