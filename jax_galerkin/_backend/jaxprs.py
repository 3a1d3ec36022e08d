"""Reading and replaying jaxprs, the programs that JAX records when it traces a function."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax import Array
from jax.extend.core import Jaxpr, Literal

QUOTIENTS = frozenset({"remainder", "floor_divide", "divmod"})
AT_AN_EDGE = "switch_at_an_edge"  # the name of a jit whose switches are edges of every mesh
# Inner jits that stay one step, since their parts would hide where they switch, or show a switch
# where there is none.
_WHOLE = QUOTIENTS | {"searchsorted", "sinc", AT_AN_EDGE}


def interpret(
    traced: Any,
    arguments: Sequence[Any],
    apply: Callable[[Any, list[Any]], list[Any]],
    constant: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Run a jaxpr, and those of its inner jits, with `apply(step, operands)` for each step."""
    jaxpr = opened(traced)
    inputs = [*map(constant, getattr(traced, "consts", ())), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def look_up(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for step in jaxpr.eqns:
        operands = [look_up(variable) for variable in step.invars]
        if step.primitive.name == "jit" and step.params["name"] not in _WHOLE:
            results = interpret(step.params["jaxpr"], operands, apply, constant)
        else:
            results = apply(step, operands)
        known.update(zip(step.outvars, results, strict=True))
    return [look_up(variable) for variable in jaxpr.outvars]


def rebind(step: Any, *operands: Any) -> list[Array]:
    """One step of a jaxpr, on other operands."""
    results = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return results if step.primitive.multiple_results else [results]


def scan_layout(step: Any) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""
    if "ft_in" not in step.params:
        return step.params["num_consts"], step.params["num_carry"]
    constants, carried, _ = step.params["ft_in"].unpack()
    return len(constants), len(carried)


def opened(traced: Any) -> Any:
    """The steps and variables of a trace. Older versions of JAX wrap them with the constants."""
    return traced.jaxpr if type(traced).__name__ == "ClosedJaxpr" else traced


def is_jaxpr(value: Any) -> bool:
    return isinstance(opened(value), Jaxpr)


def steps_in(step: Any) -> Iterator[Any]:
    """This step, and all steps nested in it."""
    yield step
    for value in step.params.values():
        for inner in filter(is_jaxpr, value if isinstance(value, tuple) else [value]):
            for inner_step in inner.eqns:
                yield from steps_in(inner_step)


def primitives_in(step: Any) -> Iterator[str]:
    return (each.primitive.name for each in steps_in(step))
