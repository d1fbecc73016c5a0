# A layout for physiotorch. Correct what is wrong, and give this file to any command as --layout FILE.
# A group applies to the files that have all of its columns. These settings may stand in a group, or at the top for all:
#   fs: 125                                                   # for files without a clock
#   time: {column: Time, format: "%d/%m/%y %H:%M:%S", zone: Europe/Berlin}   # or a format of s, ms, min, days or unix
#   channels: {P1: {kind: abp, unit: kPa}, "110": {name: ABPMean}}           # ecg, abp, pressure, ppg, numeric, other
#   channels: {ART: {scale: 100, offset: 0, unit: mmHg}}                     # for values in volts or counts
#   ignore: [Trigger, "ECG_*_Peaks"]
#   missing: [zeroing, "-9999"]
#   decimal: ","
#   long: {variable: variableid, value: value, unit: uom}
decimal: ','
groups:
- channels:
    P1: {kind: abp, name: ART, scale: '100', unit: kPa}
    Pads: ecg
  columns: [Pads]
- columns: [Zeit, Pads, P1, Trigger]
  time: {column: Zeit, format: '%d/%m/%y %H:%M:%S,%f', zone: Europe/Berlin}
  decimal: ','
  ignore: [Trigger]
  channels:
    Pads: {kind: ecg}
    P1: {kind: abp, unit: kPa, name: ART, scale: 100.0}
ignore: [Trig*]
time: {column: Zeit, format: '%d/%m/%y %H:%M:%S,%f', zone: Europe/Berlin}
version: 1
