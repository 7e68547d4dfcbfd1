import itertools

import casadi
import numpy as np
from numpy.testing import assert_allclose

from softsense.estimation.symbolic.casadi_tape import play, record
from softsense.estimation.symbolic.integrator import Integrator

UNARY = (
    "sqrt exp log fabs sign tanh sin cos tan asin acos atan sinh cosh asinh acosh atanh floor ceil "
    "erf log1p expm1 logic_not"
)
BINARY = "fmin fmax power atan2 fmod copysign hypot lt le eq ne logic_and logic_or"


def test_every_operation_and_its_jacobian_agree_with_casadi_even_outside_its_domain():
    a, b = casadi.SX.sym("a"), casadi.SX.sym("b")
    values = casadi.vertcat(
        *(getattr(casadi, name)(a) for name in UNARY.split()),
        *(getattr(casadi, name)(a, b) for name in BINARY.split()),
        *(a * b, a + b, a - b, a / b, -a, a * a, 2 * a, 1 / a, a**2.5, casadi.if_else(a, b, 2)),
    )
    point = casadi.vertcat(a, b)
    tape = record(point, values, with_jacobian=True)
    peer = casadi.Function("f", [point], [values, casadi.jacobian(values, point)])
    out = np.empty(tape.values + len(tape.rows))
    for given in itertools.product([-2.5, -0.3, 0.0, 0.7, 3.0, np.nan], repeat=2):
        play(tape, np.array(given), np.empty(tape.registers), out)
        want, jacobian = (part.full() for part in peer(given))
        assert_allclose(out, np.append(want, jacobian[tape.rows, tape.columns]), rtol=1e-14)


def test_operation_that_has_no_instruction_is_still_integrated():
    x, u = casadi.SX.sym("x"), casadi.SX.sym("u")
    integrator = Integrator(x, u, casadi.erfinv(casadi.erf(u)) - x, 1.0, np.ones(1))
    after, jacobian = integrator.jacobian(np.zeros(1), np.array([0.5]))
    assert integrator.system is None
    assert_allclose([*after, *jacobian[0]], [0.5 - 0.5 / np.e, 1 / np.e, 1 - 1 / np.e], rtol=1e-6)
