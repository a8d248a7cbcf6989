"""Greeks from QuantLib's Monte Carlo engine, checked against its analytic ones."""

import sys

import pandas as pd
import QuantLib as ql

import skbv

TODAY = ql.Date(2, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY


def call_option(make_engine, spot, volatility, rate):
    days = ql.Actual365Fixed()
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, days)),
        ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, days)
        ),
    )
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(TODAY + 365))
    option.setPricingEngine(make_engine(process))
    return option


def simulated_price(spot, volatility, rate, seed):
    def engine(process):
        return ql.MCEuropeanEngine(process, "pr", timeSteps=1, requiredSamples=100, seed=seed)

    return call_option(engine, spot, volatility, rate).NPV()


def greeks(budget):
    market = {"spot": 100.0, "volatility": 0.2, "rate": 0.05}
    options = {"call_with": "keywords", "crn": True, "budget": budget, "random_state": 0}
    bounds = {"spot": (0, None), "volatility": (0, None), "rate": (-0.5, 0.5)}
    first = skbv.gradient(simulated_price, market, bounds=bounds, **options)
    spot_only = bounds | {name: (market[name],) * 2 for name in ("volatility", "rate")}
    second = skbv.gradient(simulated_price, market, strategy="second", bounds=spot_only, **options)

    exact = call_option(ql.AnalyticEuropeanEngine, **market)
    table = pd.concat([first.to_frame(), second.to_frame().loc[["spot"]]])
    table.index = ["delta", "vega", "rho", "gamma"]
    return table.assign(analytic=[getattr(exact, greek)() for greek in table.index])


if __name__ == "__main__":
    table = greeks(500 if "--quick" in sys.argv else 10_000)
    table["covered"] = table["analytic"].between(table["low"], table["high"])
    print(table[["value", "low", "high", "analytic", "covered"]].round(4))
