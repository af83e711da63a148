"""What other programs leave in the environment does not change a solve."""

import pytest

import epiocp as ep


def test_the_environment_does_not_choose_ipopts_linear_solver(monkeypatch):
    monkeypatch.setenv("IPOPT_DEFAULT_LINEAR_SOLVER", "ma27")
    model = ep.Model()
    (x,) = model.states(x=0)
    u = model.control("u")
    model.equations(x=u)
    # Bang-bang, so that Newton's method alone cannot finish it: u = 1 until t = 1.
    problem = ep.Problem(model, running_cost=u - x, final_time=2)
    assert problem.solve().cost == pytest.approx(-0.5, rel=1e-6)


def test_an_options_file_in_the_working_folder_is_not_read(monkeypatch, tmp_path):
    (tmp_path / "ipopt.opt").write_text("max_iter 0\nlinear_solver ma27\n")
    monkeypatch.chdir(tmp_path)
    assert ep.load("seqirs").solve().cost == pytest.approx(4.807975, rel=1e-6)
