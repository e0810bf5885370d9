import numpy as np

from examples import noisy_minimize, ode_fit, opening_table, quantised_classifier


def test_quantised_classifier(without_x64):
    accuracy = quantised_classifier.main(steps=500)
    assert accuracy["jaxsimplex"] > max(0.75, accuracy["autodiff"])


def test_ode_fit():
    np.testing.assert_allclose(ode_fit.main(steps=20, step=1e-4), ode_fit.RATES, rtol=0.05)


def test_noisy_minimize():
    distance = noisy_minimize.main(dim=2)
    assert distance["jaxsimplex"] < 1e-2 < distance["SciPy's own"]


def test_opening_table():
    angles, errors = opening_table.main()
    assert np.all(errors < 2 * np.finfo(float).eps / angles)
    assert abs(np.polyfit(np.log(angles), np.log(errors), 1)[0] + 1) < 0.1
