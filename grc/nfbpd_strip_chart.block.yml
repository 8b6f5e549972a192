id: nfbpd_strip_chart
label: QT GUI Strip Chart
flags: [python]
parameters:
- id: title
  label: Title
  dtype: string
  default: NMSE
- id: label
  label: Unit
  dtype: string
  default: dB
- id: length
  label: Length (items)
  dtype: int
  default: '300'
- id: low
  label: Bottom
  dtype: real
  default: '-50'
  hide: part
- id: high
  label: Top
  dtype: real
  default: '0'
  hide: part
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  default: ''
  hide: part
inputs:
- label: in
  domain: stream
  dtype: float
asserts:
- ${ length >= 2 }
- ${ low < high }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.strip_chart(
        title=${title},
        label=${label},
        length=${length},
        low=${low},
        high=${high})
    ${gui_hint() % ('self.%s.qwidget()' % id)}
documentation: |-
  Scrolls a slow stream, such as a probe's output. It draws on a timer, so it never slows the stream.

  Input: one float a frame.
file_format: 1
