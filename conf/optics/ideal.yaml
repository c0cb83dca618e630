# Perfect devices with the sizes of the paper's bench. null switches an imperfection off.
beam:
  wavelength_nm: 532.0
  power_mw: 1.0
  waist_mm: null # 1/e² radius of a Gaussian beam; null is flat
  centre_mm: [0.0, 0.0]
  drift: null # rms of log power
  drift_time_s: 60.0
slm1:
  pixels: [1920, 1080]
  pitch_um: 8.0
  bits: null
  shift_um: null # [x, y] misalignment on SLM2
  settling_ms: 0.0 # the wait after its pattern changes
  extinction: null # its highest intensity over its lowest
slm2:
  pixels: [1272, 1024]
  pitch_um: 12.5
  macropixel: null # pixels a side; null takes the most that fit, up to 16
  frame_rate_hz: 60.0
  bits: null
  range_rad: 6.283185307179586 # the phase of the highest level
  depth_error: 0.0 # φ comes out as (1 + depth_error) φ
  flicker_rad: null
  fill_factor: 1.0
  unmodulated: 0.0 # share of the amplitude
  crosstalk_um: null
lens:
  focal_length_mm: 300.0
  zernike_rad: null # {Noll index: rms radians}, such as {4: 0.3} for defocus
camera:
  pitch_um: 3.45
  detector_pixels: null # pixels a side around the zero order; null is a point
  samples_per_pixel: null
  shift_um: [0.0, 0.0]
  full_well_e: 10700.0
  shot_noise: false
  read_noise_e: null
  saturation: false
  adc_bits: null
  longest_exposure_ms: null # if set, exposures take time and the budget has joules
  quantum_efficiency: 0.6 # then: electrons a photon, with all losses
