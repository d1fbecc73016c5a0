"""All that exists only to open what earlier releases stored. It works on plain values, and imports no job."""
