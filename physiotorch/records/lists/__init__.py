"""Tables that list things about records: alarms, labels, marks and subjects."""
