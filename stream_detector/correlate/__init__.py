"""From the evidence of all series to situations: one for each fault that deserves a page."""
