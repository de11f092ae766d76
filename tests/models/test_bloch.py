"""The Bloch model against plain time stepping, and the pulses of Clason, Tameling and Wirth."""

import mbcontrol as mb
import bloch
import numpy as np
import pytest
from support import run_demo

OFFSETS, TARGETS = [0.0, 2.0, -3.5], [(1, 0, 0), (0, 1, 0), (0, 0.6, -0.8)]
PULSE = np.random.default_rng(0).normal(size=(23, 2))


def model():
    return mb.Bloch(OFFSETS, TARGETS, end_time=3, steps=23, gain=1.7, initial=(0.6, 0, 0.8))


def test_scan_equals_crank_nicolson_steps():
    for offset, target, residual in zip(OFFSETS, TARGETS, model().residual(PULSE), strict=True):
        M = np.array([0.6, 0, 0.8])
        for u in PULSE:
            half = 3 / 23 / 2 * np.cross(np.eye(3), [*1.7 * u, offset]).T  # M ↦ τ/2 M × B
            M = np.linalg.solve(np.eye(3) - half, M + half @ M)
        assert np.allclose(residual, M - target, atol=1e-13)


def test_taylor_orders():
    orders = mb.taylor_test(model(), PULSE, PULSE[::-1], step=0.01)
    assert (orders["gradient"], orders["hessian"]) == pytest.approx((2, 3), abs=0.05)


def test_hessian_is_the_derivative_of_the_gradient():
    spins, v = model(), PULSE[::-1]
    ahead, behind = (
        spins.adjoint(u, spins.residual(u)) for u in (PULSE + 1e-6 * v, PULSE - 1e-6 * v)
    )
    assert np.allclose(spins.hessian(PULSE, v), (ahead - behind) / 2e-6, atol=1e-6)


def test_taylor_test_finds_a_wrong_gradient():
    class Wrong(mb.Bloch):
        def adjoint(self, u, r):
            return 1.1 * super().adjoint(u, r)

    wrong = Wrong(OFFSETS, TARGETS, end_time=3, steps=23)
    assert mb.taylor_test(wrong, PULSE, step=1e-3)["gradient"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("case", bloch.CASES)
def test_every_case_converges(case):
    result = mb.solve(*bloch.build(case))
    assert result.gap is None
    assert result.gamma <= 1e-8
    assert result.details["stationarity"] <= 1e-8 * result.objective
    assert np.abs(result.state[-1] - result.target).max() < 0.03
    assert max(len(entry["krylov"]) for entry in result.history) <= 20
    if case == "three":
        assert result.objective <= 0.02925
        assert result.off_set <= 3


def test_table_2():
    result = mb.solve(*bloch.build("three"), gammas=100 / 2.0 ** np.arange(35))
    counts = [result.history[k]["off_set"] for k in (9, 13, 16, 19, 23)]
    assert np.abs(np.subtract(counts, [862, 376, 191, 44, 3])).max() <= 5


def test_demo_writes_the_pulse_on_two_ranks(tmp_path):
    summary = run_demo("bloch.py", tmp_path, ranks=2)
    assert summary["gap"] is None
    pulse = np.loadtxt(tmp_path / "control.csv", delimiter=",", skiprows=1)[:, 1:]
    spins, penalty = bloch.build("three")
    objective = (spins.residual(pulse) ** 2).sum() / 2 + 0.007 * penalty.envelope(pulse).sum()
    assert summary["objective"] == pytest.approx(objective, rel=1e-12)


def test_bad_input_is_named():
    for cause, arguments in {
        "offsets": ([], (1, 0, 0)),
        "targets": ([1, 2, 3], np.eye(3)[:2]),
    }.items():
        with pytest.raises(mb.InputError, match=cause):
            mb.Bloch(*arguments, end_time=1, steps=5)
