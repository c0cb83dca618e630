# The bench of Yamashita et al. (2023), supplement I. An approximation, never compared with it.
#   From the paper: the wavelength, and the pixel counts and pitches, all as in ideal.yaml.
#   second-hand: a figure for the named device, or a sibling, that is not in the paper.
#   assumed: the paper is silent. So are a flat beam and no aberration, crosstalk, flicker,
#   unmodulated light, drift or misalignment, which makes this preset optimistic.
defaults:
  - ideal
  - _self_

slm1:
  bits: 10 # second-hand
  settling_ms: 200.0 # assumed, for a liquid crystal; it affects only the time reported
slm2:
  macropixel: null # assumed: 16 pixels, 200 µm, wherever the model fits
  frame_rate_hz: 60.0 # second-hand
  bits: 8 # second-hand
  fill_factor: 0.968 # second-hand
lens:
  focal_length_mm: 300.0 # assumed
camera:
  detector_pixels: 3 # assumed
  samples_per_pixel: 1 # a pixel spans an eighth of the finest fringe at N = 794
  full_well_e: 10700.0 # second-hand
  shot_noise: true
  read_noise_e: 2.9 # second-hand
  saturation: true
  adc_bits: 12 # second-hand
