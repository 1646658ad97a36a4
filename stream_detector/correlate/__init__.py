"""Decides what deserves a person: evidence from all shards in, situations out.

The steps are `sequencer` (time order), `population` (which series exist), `pool` (where evidence
gathers), `timeline` (situations open, grow and end) and `announce` (their messages).
"""
