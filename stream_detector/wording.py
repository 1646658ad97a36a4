"""Numbers as a person reads them in a sentence."""


def amount(number: float) -> str:
    """`1,150`, `41.5` or `3.2e-12`."""
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e15 else f"{number:.4g}"
