"""Times as they are written: numbers, dates, stamps and zones."""
