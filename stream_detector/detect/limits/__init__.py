"""How far from its prediction a value may lie. `band` puts the parts together."""
