"""The Holt-Winters models and their seasons."""
