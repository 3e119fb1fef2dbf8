def product(rates, power_w):
    return rates.prod(axis=-1)
