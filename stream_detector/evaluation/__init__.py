"""Scoring a detector against labelled incidents."""
