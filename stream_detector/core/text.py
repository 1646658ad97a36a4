"""Numbers and hints as a person reads them in a sentence."""

import difflib
from collections.abc import Iterable


def suggestion(wrong: object, choices: Iterable[str]) -> str:
    """A clause that offers the choice nearest to `wrong`, or nothing if none is near."""
    by_folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(wrong)[:100].casefold(), by_folded, 1, 0.5)
    return f"; did you mean '{by_folded[nearest[0]]}'?" if nearest else ""


def amount(number: float) -> str:
    """`1,150`, `41.5` or `3.2e-12`."""
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e15 else f"{number:.4g}"
