id: nfbpd_channel_estimator
label: Channel Estimator
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: method
  label: Method
  dtype: string
  default: bpd-refined
  options: [bpd-refined, bpd, bspd, polar-somp, polar-omp, angle-somp, angle-omp, ls]
- id: track
  label: Track
  dtype: bool
  default: 'True'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
- id: lossless
  label: When Behind
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Drop oldest, Hold input back]
- id: grid
  label: Grid
  dtype: string
  default: default
  options: [default, paper]
  hide: part
- id: max_paths
  label: Paths
  dtype: int
  default: '0'
  hide: part
- id: noise_variance
  label: Noise Variance
  dtype: real
  default: '0'
  hide: part
- id: max_work
  label: Most Work a Frame
  dtype: real
  default: '0'
  hide: part
- id: threads
  label: Threads
  dtype: int
  default: '1'
  hide: part
- id: workers
  label: Workers
  category: Stream
  dtype: int
  default: '0'
  hide: part
- id: backlog
  label: Backlog (frames)
  category: Stream
  dtype: int
  default: '1'
  hide: part
- id: min_share
  label: Least Share of Slots
  category: Stream
  dtype: real
  default: '0.5'
  hide: part
- id: timeout_s
  label: Timeout (s)
  category: Stream
  dtype: real
  default: '0.5'
  hide: part
- id: frames
  label: Stop After (estimates)
  category: Stream
  dtype: int
  default: '0'
  hide: part
- id: record
  label: Record Slots As
  category: Stream
  dtype: file_save
  default: ''
  hide: part
- id: overwrite
  label: Overwrite Recording
  category: Stream
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: part
- id: report_s
  label: Print Every (s)
  dtype: real
  default: '0'
  hide: ${ 'none' if report_s else 'part' }
inputs:
- label: slots
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_rf_chains }
outputs:
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
  optional: true
- domain: message
  id: info
  optional: true
- domain: message
  id: combiner
  optional: true
asserts:
- ${ ':' in method or method in ('bpd-refined', 'bpd', 'bspd', 'polar-somp', 'polar-omp', 'angle-somp',
  'angle-omp', 'ls') }
- ${ grid in ('default', 'paper') }
- ${ 0 <= max_paths <= 256 }
- ${ noise_variance >= 0 }
- ${ max_work == 0 or max_work >= 1 }
- ${ threads >= 1 }
- ${ workers >= 0 }
- ${ backlog >= 1 }
- ${ 0 <= min_share <= 1 }
- ${ timeout_s > 0 }
- ${ frames >= 0 }
- ${ report_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.channel_estimator(
        ${config},
        nfbpd.companion.combiner(${config}),
        method=${method},
        track=${track},
        lossless=${lossless},
        grid=${grid},
        max_paths=${max_paths},
        threads=${threads},
        workers=${workers},
        backlog=${backlog},
        min_share=${min_share},
        timeout_s=${timeout_s},
        frames=${frames},
        record=${record},
        overwrite=${overwrite},
        noise_variance=${noise_variance},
        max_work=${max_work},
        report_s=${report_s})
  callbacks:
  - set_method(${method}, wait=False)
documentation: |-
  Collects P slots, whitens them and estimates the channel. Users run in parallel, each in order.

  Input slots: one item is one slot, M x RF chains. Untagged items count on from the last slot_info tag.
  Output estimates: one item is one channel, M x N, tagged frame_info.
  Message info: that tag's dictionary, with paths, noise variance, SNR and predicted NMSE. It can be used alone.
  Message combiner: connect it to a ZMQ Combiner Sink, and the block aims the pilots.

  Method: it can change while running. Type package.module:Name for your own estimator, which may lie beside the flowgraph. Any array but a uniform line takes only bpd-refined, ls and your own.
  When Behind: hold the input back for a file or any other source that is not paced.
  Backlog: frames of a user that may wait. A further one replaces them.
  Paths: 0 is the method's own. Threads: cores for one estimate. Workers: users at once; 0 shares the cores out fairly.
  Noise Variance: per antenna, if you know it; 0 estimates it.
  Most Work a Frame: a unit is about 10 ms at the default sizes; 0 is no limit.
  Timeout: of silence, after which a frame is estimated from the slots that came.
  Print Every: the rate, SNR and counters; 0 never prints.
  Record Slots As: a SigMF name.
file_format: 1
