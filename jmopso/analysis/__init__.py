"""From results to tables, figures and decisions."""
