"""A finned heat sink with a fan, in five objectives. The README's picture of the explorer shows its front."""

import jax.numpy as jnp

import jmopso

CONDUCTIVITY, DENSITY, PRICE = (205.0, 390.0), (2700.0, 8960.0), (3.0, 10.0)  # of aluminium and copper
WIDTH = 0.08  # of the base, in metres


def find_gap(design):
    return WIDTH / design["fins"].astype(float) - design["thickness"] / 1000


def objectives(design):
    conductivity, density, price = (
        jnp.array(each)[design["metal"]] for each in (CONDUCTIVITY, DENSITY, PRICE)
    )
    fins, height, thickness = (
        design["fins"].astype(float),
        design["height"] / 1000,
        design["thickness"] / 1000,
    )
    gap, fan = find_gap(design).clip(min=1e-4), design["fan"]
    speed = 2.5 * fan ** (1 / 3) * gap / (gap + 0.0015)
    transfer = 12 + 22 * speed**0.7
    reach = height * jnp.sqrt(2 * transfer / (conductivity * thickness))
    area = 2 * fins * height * WIDTH * jnp.tanh(reach) / reach
    mass = density * WIDTH * (fins * height * thickness + WIDTH * 0.004)
    temperature = 25 + 90 * (1 / (transfer * area) + 25 / conductivity)
    noise = 28 + 16 * jnp.log10(fan) + 0.12 * fins
    life = 60 * 2 ** ((60 - temperature) / 15) / (1 + 0.1 * fan)
    return temperature, mass, mass * price + 0.06 * fins + 1.5 * fan**0.5, noise, life


def make_heat_sink() -> jmopso.Problem:
    variables = {
        "metal": jmopso.Choice(["aluminium", "copper"]),
        "fins": jmopso.Integer(6, 40),
        "height": jmopso.Real(10, 60),
        "thickness": jmopso.Real(0.3, 3),
        "fan": jmopso.Real(0.2, 20, log=True),
    }
    return jmopso.Problem(
        objectives,
        variables=variables,
        names=["temperature", "mass", "cost", "noise", "life"],
        maximize=[False, False, False, False, True],
        constraints=lambda design: (
            1.5 - 1000 * find_gap(design),
            design["height"] / design["thickness"] - 60,
        ),
    )
