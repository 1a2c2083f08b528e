"""Train a small neural policy by the gradient of the bill, compare it, and run it in pandapower.

It needs optax. The homes and the day-ahead prices are synthetic.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, run_timeseries

import toustorage as ts

warnings.filterwarnings("ignore", "Caution")  # that these weeks are not a year
kwh = ts.synthetic_fleet(13, days=7 * 28, solar_share=0.7).iloc[-48 * 7 * 12 :].resample("h").sum()
random, hour = np.random.default_rng(0), kwh.index.hour.to_numpy()
shape = np.exp(-(((hour - 19) / 3) ** 2)) - 0.5 * np.exp(-(((hour - 3) / 3) ** 2))
spot = pd.Series(0.1 + shape * random.uniform(0.05, 0.3, len(kwh) // 24).repeat(24), kwh.index)
tariff = ts.Tariff(name="day-ahead", price=0.15, series=ts.PriceSeries(spot, spot / 2))
battery, capacity_kwh = ts.Battery(0.05), 6.0
seen, unseen = kwh.iloc[: 24 * 7 * 8], kwh.iloc[24 * 7 * 8 :]


def neural(layers):
    """Its state is two running means: of demand, and of solar surplus."""

    def step(means, now):
        means += 0.02 * (jnp.maximum(jnp.array([1, -1]) * now.net_kwh, 0) - means)
        clock = now.hour * jnp.pi / 12
        own = [now.net_kwh, now.stored_kwh / now.capacity_kwh, jnp.sin(clock), jnp.cos(clock)]
        x = jnp.concatenate(
            [jnp.array(own), 3 * means, 10 * (now.prices_ahead[1:20:3] - now.price)]
        )
        for weights, bias in layers[:-1]:
            x = jnp.tanh(x @ weights + bias)
        hold, buy = jax.nn.sigmoid(x @ layers[-1][0] + layers[-1][1])
        # Wishes stay within what the battery can do, where they have a gradient.
        served_kwh = jnp.clip(now.net_kwh, 0, now.stored_kwh)
        room_kwh = jnp.minimum(now.capacity_kwh - now.stored_kwh, now.site.charge_kwh)
        return jnp.maximum(-now.net_kwh, 0) - (1 - hold) * served_kwh + buy * room_kwh, means

    return ts.Policy(init=lambda site: jnp.zeros(2), step=step, name="neural")


def bill(layers, net_kwh, rates):
    return ts.simulate(neural(layers), net_kwh, rates, battery, capacity_kwh).bill.mean()


@jax.jit
def learn(layers, state, net_kwh, rates):
    updates, state = adam.update(jax.grad(bill)(layers, net_kwh, rates), state)
    return optax.apply_updates(layers, updates), state


layers = [(random.normal(0, n**-0.5, (n, m)), np.zeros(m)) for n, m in [(13, 16), (16, 2)]]
layers[-1][1][:] = -2  # it starts close to self-consumption
adam = optax.adam(optax.cosine_decay_schedule(0.03, 600))
state = adam.init(layers)
weeks = [week for _, week in seen.groupby(np.arange(len(seen)) // 168)]
weeks = [(week.to_numpy(), ts.rates(tariff, week.index)) for week in weeks]
for turn in range(600):
    layers, state = learn(layers, state, *weeks[turn % len(weeks)])

controllers = ["self-consumption", "planner", neural(layers)]
sizings = [
    ts.size(seen, tariff, battery, controller=one, capacity_kwh=capacity_kwh) for one in controllers
]
best = ts.size(unseen, tariff, battery, capacity_kwh=capacity_kwh, foresight=True).table
print("Net saving on four held-out weeks, as a share of perfect foresight's:")
for sizing in sizings:
    share = (
        ts.replay(sizing, unseen).table.annual_net_saving.sum() / best.foresight_net_saving.sum()
    )
    print(f"  {sizing.controller:17}{share:.2f}")

net = ts.read_network("create_kerber_landnetz_freileitung_1")
day, loads = unseen.iloc[:24], net.load.index.tolist()
ConstControl(net, "load", "p_mw", loads, loads, DFData(pd.DataFrame(day.to_numpy() / 1e3)))
ts.attach(net, sizings[-1], day.index, dict(zip(loads, day.columns, strict=True)))
run_timeseries(net, range(15), verbose=False, numba=False)
print(f"In pandapower, its batteries are {net.storage.soc_percent.mean():.1f}% full at 15:00.")
