"""Decides what deserves a person: evidence from all shards in, situations out.

The steps are `sequencer` (time order), `population` (which series exist), `pool` (where evidence
gathers), `grouping` (situations open and grow), `timeline` (time passes, and they end) and
`announce` (their messages).
"""
