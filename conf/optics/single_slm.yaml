# One phase-only modulator for amplitudes and spins. It models no particular bench.
#   assumed: typical of a liquid-crystal panel. second-hand: the camera, as in paper.yaml.
#   Also assumed: a flat beam, and no aberration, flicker, drift or crosstalk between pixels.
defaults:
  - ideal
  - _self_

encoding:
  carrier: null # [x, y] cycles of the blazed grating a macropixel; null is [2, 1], [0, 0] is none
  regions: 1 # components an exposure; null is as many as fit
  wavelengths_nm: null # [shortest, longest]: each region gets a wavelength, not a carrier, of its own
  dispersion_um_per_nm: 300.0 # then: of the grating that parts the wavelengths on the camera
  compensated: true # then: whether each wavelength's phases are scaled to make up for its depth
slm2:
  pixels: [1920, 1080] # assumed
  pitch_um: 8.0 # assumed
  frame_rate_hz: 60.0 # assumed
  bits: 8 # assumed
  fill_factor: 0.93 # assumed
  depth_error: -0.02 # assumed
  unmodulated: 0.01 # assumed
lens:
  focal_length_mm: 300.0 # assumed
camera:
  detector_pixels: 3 # assumed
  samples_per_pixel: 1 # a pixel spans less than a tenth of the finest fringe at N = 794
  full_well_e: 10700.0 # second-hand
  shot_noise: true
  read_noise_e: 2.9 # second-hand
  saturation: true
  adc_bits: 12 # second-hand
