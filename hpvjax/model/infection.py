"""The natural history of infection within one group, at a given force of infection."""

from collections.abc import Sequence
from typing import NamedTuple

from jax import Array

COMPARTMENTS = ("S", "I", "G", "P", "N")
SUSCEPTIBLE, INFECTED, TREATED, SEROPOSITIVE, SERONEGATIVE = range(5)


class Rates(NamedTuple):
    """Rates a year, and probabilities. Each broadcasts against the groups."""

    transmission: Array  # TR, of the sex that acquires the infection
    warts: Array  # 1 / WIP
    clearance: Array  # 1 / DAI
    cure: Array  # 1 / DWT
    seroconversion: Array  # PSC
    # 1 / DI for N and for P. None when immunity is for life, which spares the solvers the terms.
    waning: tuple[Array, Array] | None


def flows(rates: Rates, force: Array, shares: Array) -> list[Array]:
    """The net flow into each compartment from infection, recovery and waning."""
    s, i, g, p, n = shares
    cleared = rates.clearance * i + rates.cure * g
    from_n, from_p = (0, 0) if rates.waning is None else (rates.waning[0] * n, rates.waning[1] * p)
    return [
        from_p + from_n - force * s,
        force * s - (rates.warts + rates.clearance) * i,
        rates.warts * i - rates.cure * g,
        rates.seroconversion * cleared - from_p,
        (1 - rates.seroconversion) * cleared - from_n,
    ]


class Balance(NamedTuple):
    """Solves `flows(x) + inflow = outflow · x` for x, in closed form.

    An equilibrium and an implicit Runge-Kutta stage both come down to this, once the force of
    infection is given. `prepare` does the divisions that do not depend on it.
    """

    rates: Rates
    outflow: Array
    years_in_i: Array
    years_in_g: Array
    years_in_p: Array
    years_in_n: Array

    @classmethod
    def prepare(cls, rates: Rates, outflow: Array) -> "Balance":
        waning_n, waning_p = rates.waning or (0, 0)
        return cls(
            rates,
            outflow,
            1 / (outflow + rates.warts + rates.clearance),
            1 / (outflow + rates.cure),
            1 / (outflow + waning_p),
            1 / (outflow + waning_n),
        )

    def solve(self, force: Array, inflow: Sequence[Array] | Array) -> list[Array]:
        rates = self.rates
        into_s, into_i, into_g, into_p, into_n = inflow
        if rates.waning is None:
            s = into_s / (self.outflow + force)
        else:
            # Follow each inflow, and each new infection, round to its return to S.
            n_returns = rates.waning[0] * self.years_in_n
            p_returns = rates.waning[1] * self.years_in_p
            cleared_returns = n_returns + rates.seroconversion * (p_returns - n_returns)
            g_returns = rates.cure * self.years_in_g * cleared_returns
            i_returns = self.years_in_i * (
                rates.clearance * cleared_returns + rates.warts * g_returns
            )
            returning = (
                i_returns * into_i + g_returns * into_g + p_returns * into_p + n_returns * into_n
            )
            s = (into_s + returning) / (self.outflow + force * (1 - i_returns))
        i = (force * s + into_i) * self.years_in_i
        g = (rates.warts * i + into_g) * self.years_in_g
        cleared = rates.clearance * i + rates.cure * g
        p = (rates.seroconversion * cleared + into_p) * self.years_in_p
        n = ((1 - rates.seroconversion) * cleared + into_n) * self.years_in_n
        return [s, i, g, p, n]
