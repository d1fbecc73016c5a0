decimal: ','
groups:
- channels:
    P1:
      kind: abp
      name: ART
      scale: 100
      unit: kPa
    Pads: ecg
  columns:
  - Pads
ignore:
- Trig*
time:
  column: Zeit
  format: '%d/%m/%y %H:%M:%S,%f'
  zone: Europe/Berlin
version: 1
