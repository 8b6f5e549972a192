id: nfbpd_iq_transmitter
label: IQ Transmitter
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: user
  label: User
  dtype: int
  default: '0'
- id: data
  label: Data File
  dtype: file_open
  default: ''
  hide: ${ 'none' if data else 'part' }
- id: amplitude
  label: Amplitude
  dtype: real
  default: '1'
- id: frames
  label: Frames
  dtype: int
  default: '0'
  hide: ${ 'none' if frames else 'part' }
outputs:
- label: out
  domain: stream
  dtype: complex
asserts:
- ${ 0 <= user < config.num_users }
- ${ amplitude > 0 }
- ${ frames >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.iq_transmitter(
        ${config},
        user=${user},
        data=${data},
        amplitude=${amplitude},
        frames=${frames})
documentation: |-
  One user's samples, frame after frame: sync, pilots and data. The sample rate is the config's bandwidth.

  Data File: sent again and again, in checked packets. Empty sends a test pattern.
  Amplitude: the samples' rms. For a radio, 0.2 keeps the peaks below 1.
  Frames: 0 is endless.
file_format: 1
