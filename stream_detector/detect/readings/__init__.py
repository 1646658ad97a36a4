"""From the number that arrives to the one that is judged: a level, a rate or growth."""
