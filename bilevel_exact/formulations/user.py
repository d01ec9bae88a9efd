"""A user's own Pyomo constraint, with the guards that our rows get.

The solver gets a scaled copy of each row, which is never tighter than the row itself. Each design
that it returns is then set against the rows as they were written.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap, ComponentSet
from pyomo.core.expr import identify_variables
from pyomo.core.expr.relational_expr import RelationalExpression
from pyomo.repn import generate_standard_repn

from bilevel_exact.arrays import Ints
from bilevel_exact.errors import InputError
from bilevel_exact.formulations.solver import LARGEST_COEFFICIENT, SMALLEST_COEFFICIENT

UserConstraint = Callable[[pyo.ConcreteModel], Any]

# A row in the arms alone may be missed by this share of its terms' sizes: 0.1 + 0.2 is 0.3.
_ROUNDING = 1e-13
# Any other row, once scaled, may be missed by ten times the solvers' own tolerance.
_SOLVER_TOLERANCE = 1e-5
_SHOWN = 70  # characters of a row in a message


class _Row(NamedTuple):
    name: str
    low: float
    body: Any
    high: float
    tolerance: float
    arms_only: bool


class UserRows:
    """Whatever `constraint` returns, or adds to the model itself.

    With `nonlinear` the solver takes products. Raises InputError, naming the row, on one that the
    solver would misread.
    """

    def __init__(
        self, model: pyo.ConcreteModel, constraint: UserConstraint, nonlinear: bool
    ) -> None:
        self._model, self._nonlinear = model, nonlinear
        self._arms = ComponentSet(model.x.values())
        self._private = ComponentMap(
            (variable, (variable.bounds, variable.fixed))
            for variable in model.component_data_objects(pyo.Var)
            if variable not in self._arms
        )
        ours = set(model.component_data_objects(pyo.Constraint))
        _add_returned(model, constraint)
        self._own = [
            variable
            for variable in model.component_data_objects(pyo.Var)
            if variable not in self._private and variable not in self._arms
        ]
        self._check_variables()
        added = model.component_data_objects(pyo.Constraint, active=True)
        self._rows = [self._replaced(row) for row in list(added) if row not in ours]

    def allows(self, x: Ints) -> bool:
        """Whether the solver's last solution, whose arms are x, meets the rows when rounded."""
        for arm, value in zip(self._model.x.values(), x.tolist(), strict=True):
            arm.set_value(value, skip_validation=True)
        for variable in self._own:
            value = variable.value or 0
            value = round(value) if variable.is_integer() else value
            value = float(np.clip(value, *_interval(*variable.bounds)))
            variable.set_value(value, skip_validation=True)
        broken = [
            row
            for row in self._rows
            if not row.low - row.tolerance <= pyo.value(row.body) <= row.high + row.tolerance
        ]
        if broken and not any(row.arms_only for row in broken):
            # Other values of the user's variables might allow this design, so it cannot be cut off.
            raise InputError(
                f"{broken[0].name} is met only within the solver's tolerances: "
                "bring its coefficients, and its variables' ranges, closer to 1"
            )
        return not broken

    def _check_variables(self) -> None:
        for variable, state in self._private.items():
            if (variable.bounds, variable.fixed) != state:
                raise _private_error("your constraint", variable)
        for variable in [*self._arms, *self._own]:
            numbers = (variable.lower, variable.upper, variable.value if variable.fixed else None)
            if any(number is not None and math.isnan(pyo.value(number)) for number in numbers):
                raise InputError(f"your variable {variable.name} has a bound that is not a number")

    def _replaced(self, row: Any) -> _Row:
        """Give the solver a scaled copy in the row's place."""
        text = " ".join(str(row.expr).split())
        name = f"your constraint `{text[:_SHOWN]}{'...' * (len(text) > _SHOWN)}`"
        lower, body, upper = row.to_bounded_expression()
        variables = list(identify_variables(body))
        for variable in variables:
            if variable in self._private:
                raise _private_error(name, variable)
        low, high = _interval(lower, upper)
        form = generate_standard_repn(body)
        coefficients = np.array([*form.linear_coefs, *form.quadratic_coefs], dtype=float)
        constant = float(form.constant)
        if not (np.isfinite([*coefficients, constant]).all() and low < np.inf and high > -np.inf):
            raise InputError(f"{name} holds a NaN or an infinity: is a value missing?")
        if not (form.is_linear() or form.is_constant() or self._nonlinear):
            raise InputError(
                f"{name} is not linear, and HiGHS takes no products or functions of variables. "
                'Use solver="scip", or restate it: x[i] * x[j] == 1 is x[i] == x[j]'
            )
        if form.nonlinear_expr is not None:  # it has no coefficients to scale by
            return _Row(name, low, body, high, _SOLVER_TOLERANCE, arms_only=False)
        row.deactivate()
        terms = [(variable,) for variable in form.linear_vars] + list(form.quadratic_vars)
        arms_only = all(variable in self._arms for variable in variables)
        scale = self._add_scaled(name, coefficients, terms, low - constant, high - constant)
        size = float(np.abs(coefficients).sum() + abs(constant))
        tolerance = _ROUNDING * size if arms_only else _SOLVER_TOLERANCE * scale
        return _Row(name, low, body, high, tolerance, arms_only)

    def _add_scaled(
        self, name: str, coefficients: np.ndarray, terms: list[tuple], low: float, high: float
    ) -> float:
        """Add low <= Σ coefficients × terms <= high, divided by a scale, which is returned."""
        sizes = np.abs(coefficients)
        of_arms = np.array([all(v in self._arms for v in term) for term in terms], dtype=bool)
        scale = float(sizes.max(initial=0)) or 1.0
        # No arm exceeds 1 in size, so the ends can make room for its term if that is left out.
        kept = np.where(of_arms, sizes > 10 * SMALLEST_COEFFICIENT * scale, sizes > 0)
        if of_arms.all():  # an end beyond the arms' reach is as good as one just beyond it
            reach = sizes.sum() + scale
            low, high = (e if math.isinf(e) else min(max(e, -reach), reach) for e in (low, high))
        else:
            kept |= sizes > _ROUNDING * sizes[of_arms].max(initial=0)
            least = float(sizes[kept].min(initial=scale))
            spread, scale = scale / least, math.sqrt(scale * least)
            ends = [abs(end) / scale for end in (low, high) if math.isfinite(end)]
            if spread * SMALLEST_COEFFICIENT > 1 or max(ends, default=0) > LARGEST_COEFFICIENT:
                raise InputError(
                    f"{name} has numbers too far apart in size for a solver: "
                    "rescale your variables, or use a smaller big M"
                )
        room = float(sizes[~kept].sum())
        body = pyo.quicksum(
            float(coefficients[j] / scale) * math.prod(terms[j]) for j in np.flatnonzero(kept)
        )
        if not kept.any():  # Pyomo takes no row without a variable
            body, room = self._model.x[0], room + scale
            low, high = (-scale, scale) if low <= 0 <= high else (3 * scale, np.inf)
        if low > -np.inf:
            self._model.allowed.add(body >= (low - room) / scale)
        if high < np.inf:
            self._model.allowed.add(body <= (high + room) / scale)
        return scale


def _add_returned(model: pyo.ConcreteModel, constraint: UserConstraint) -> None:
    if not callable(constraint):
        raise InputError("`constraint` must be a function of the model: lambda model: ...")
    returned = constraint(model)
    if isinstance(returned, tuple):  # Pyomo's (low, body, high), or several constraints
        several = all(isinstance(part, RelationalExpression) for part in returned)
    else:
        several = isinstance(returned, Iterable) and not isinstance(returned, str)
    if returned is None:
        return
    model.user = pyo.ConstraintList()
    for number, expression in enumerate(returned if several else [returned], 1):
        if isinstance(expression, bool | np.bool_):  # as from a sum over no subjects
            expression = model.x[0] <= (1 if expression else -2)
        try:
            model.user.add(expression)
        except (ValueError, TypeError, AttributeError):
            raise InputError(
                f"item {number} of what your constraint returns, `{str(expression)[:_SHOWN]}`, "
                "is not a constraint such as model.x[0] + model.x[1] <= 0"
            ) from None


def _interval(lower: Any, upper: Any) -> tuple[float, float]:
    return (
        -math.inf if lower is None else float(pyo.value(lower)),
        math.inf if upper is None else float(pyo.value(upper)),
    )


def _private_error(name: str, variable: Any) -> InputError:
    if variable.name in ("I", "G"):
        return InputError(
            f"{name} uses model.{variable.name}, which is a scaled bound and not the criterion. "
            f"A limit on {variable.name} needs no constraint: keep the front's points that meet it"
        )
    return InputError(
        f"{name} uses model.{variable.name}, whose meaning changes from step to step: "
        "use model.x and variables of your own"
    )
