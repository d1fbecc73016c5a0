"""Tables exported from monitors and spreadsheets."""
