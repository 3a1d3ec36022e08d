import creep_compliance
import delay_fit
import epidemic_control
import infections
import jax
import numpy as np
import paper
import path_following
import pytest
import reaction_diffusion
import reproduction_number
import rough_heston
from scipy.integrate import quad, quad_vec, solve_ivp
from scipy.special import gamma

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _as_a_user_runs_them(scratch):
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize("table", paper.PUBLISHED)
def test_the_papers_tables(table, scratch):
    assert paper.compare(table) < 0.08
    assert (scratch / "output" / f"paper_{table}.png").exists()


def test_creep_compliance_of_the_polymer_over_twelve_decades(measured, scratch):
    lines = measured("polymer_relaxation.csv").read_text().splitlines()
    early = [line for line in lines[2:] if float(line.split(",")[0]) < 4e9]
    (scratch / "early.csv").write_text("\n".join(lines[:2] + early))
    compliance, residual = creep_compliance.main("early.csv")
    assert compliance.mesh[-1] > 1e12 * 2.8e-3
    assert residual < creep_compliance.RTOL
    assert compliance(0.0) == pytest.approx(1 / 1714.266, rel=1e-3)


def test_a_known_reproduction_number_is_recovered(capsys):
    _, R, _ = reproduction_number.main(None)
    known = reproduction_number.known_reproduction(np.arange(len(R)) + 0.5)
    assert np.abs(R - known)[7:-7].max() < 0.05
    assert "generated" in capsys.readouterr().out


def test_the_swiss_waves(measured):
    dates, R, fit = reproduction_number.main(measured("swiss_covid_cases.csv"))
    on = dict(zip(np.datetime_as_string(dates, "D"), R, strict=True))
    assert on["2020-03-10"] > 2 and on["2020-04-20"] < 0.85 and on["2020-10-12"] > 1.4
    assert fit.misfit < 0.12


def test_known_infections_are_recovered(scratch):
    dates, fit = infections.main(None)
    days = np.arange(len(dates))
    gaps = np.abs(fit(days) - infections.known_infections(days))
    assert fit.ok and gaps.max() < 150 and np.mean(gaps < 1.96 * fit.std(days)) > 0.9
    assert (scratch / "output" / "infections.png").exists()


def test_too_few_weeks_of_cases():
    with pytest.raises(infections.UnusableFile, match="8 weeks"):
        infections.infer(np.full(55, 20))


def test_the_first_swiss_wave_of_infections_peaks_before_its_reports(measured):
    path = measured("swiss_covid_cases.csv")
    (dates, fit), cases = infections.main(path), reproduction_number.read_cases(path)[1]
    spring = np.asarray(fit(np.arange(100)))
    assert fit.ok and "2020-03-12" <= dates[spring.argmax()] <= "2020-03-22"
    assert spring.sum() == pytest.approx(cases[:109].sum(), rel=0.15)


def test_the_force_is_newtons():
    t, forces, slopes = path_following.main(members=8)
    p = {name: values[5] for name, values in path_following.draw(8).items()}
    path = np.polynomial.Polynomial([0, 0, 0, 1, -1.5, 0.6])
    memory = quad(lambda s: np.exp((s - t[70]) / p["relaxation"]) * path.deriv()(s), 0, t[70])[0]
    force = p["mass"] * path.deriv(2)(t[70]) + p["spring"] * path(t[70]) + p["memory"] * memory
    assert forces[5, 70] == pytest.approx(force, rel=1e-9)
    np.testing.assert_allclose(slopes["spring"], 15 * path(t), atol=1e-9)
    np.testing.assert_allclose(slopes["mass"], 2 * path.deriv(2)(t), atol=1e-9)


def test_rough_heston_prices_and_calibration():
    surface, fitted = rough_heston.main()
    expected = [28.394102722, 8.3366361293, 0.2022947987]
    np.testing.assert_allclose(surface[-1, [0, 5, 11]], expected, atol=2e-6)
    assert fitted == pytest.approx(rough_heston.KNOWN, rel=2e-3)


def test_the_contact_rate_gives_the_path():
    t, values = epidemic_control.main(members=4)
    p, day = {name: x[2] for name, x in epidemic_control.draw(4).items()}, t[30]

    def incidence(s):
        return 1e-3 + 1e-3 * np.exp(-s / 15)

    pressure = quad(
        lambda s: epidemic_control.generation(day - s, p) * incidence(s), 0, day, epsabs=0
    )[0]
    pressure += epidemic_control.earlier_pressure(day, p)
    susceptible = p["susceptible"] - quad(incidence, 0, day)[0]
    expected = [susceptible, pressure, incidence(day) / susceptible / pressure]
    np.testing.assert_allclose(values[2, 30], expected, rtol=1e-7)


def test_the_fronts_obey_their_equations(scratch):
    example, solutions = reaction_diffusion, reaction_diffusion.main()

    def rate(t, u):
        return np.diff(np.pad(u, 1, mode="edge"), 2) / example.SPACING**2 + u * (1 - u)

    span = (0, example.END)
    fisher = solve_ivp(rate, span, example.START, "DOP853", rtol=1e-10, atol=1e-20).y[:, -1]
    np.testing.assert_allclose(solutions[1.0](example.END), fisher, atol=2e-6)

    # The integral form of the fractional equation, in the variable v = (END - s)^order.
    order = 0.6
    integral = quad_vec(
        lambda v: rate(0, np.asarray(solutions[order](max(example.END - v ** (1 / order), 0)))),
        *(0, example.END**order),
        epsabs=1e-7,
    )[0]
    end = example.START + integral / gamma(1 + order)
    np.testing.assert_allclose(solutions[order](example.END), end, atol=2e-6)
    assert (scratch / "output" / "reaction_diffusion.png").exists()


def test_the_fitted_delay_is_the_known_one(scratch):
    known, (fitted, errors) = delay_fit.KNOWN, delay_fit.main()
    assert errors["delay"] < 0.1
    assert all(abs(fitted[name] - known[name]) < 3 * errors[name] for name in known)
    assert (scratch / "output" / "delay_fit.png").exists()

    # Over one delay at a time, the past is known and the equation is an ODE.
    def rate(t, N, earlier):
        past = earlier(t - known["delay"])
        return known["births"] * past * np.exp(-past / delay_fit.CROWDING) - known["deaths"] * N

    def earlier(t):
        return np.array([delay_fit.FIRST_COUNT])

    for start in np.arange(0, 120, known["delay"]):
        span, options = (start, start + known["delay"]), {"rtol": 1e-11, "dense_output": True}
        earlier = solve_ivp(rate, span, earlier(start), "DOP853", args=[earlier], **options).sol
    assert delay_fit.population(known)[120] == pytest.approx(earlier(120)[0], rel=1e-6)
