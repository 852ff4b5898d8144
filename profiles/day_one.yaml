# The twin of `sim`, as it might be on the day it was built. `qw commission` sorts it out.
name: day_one
steps: 4
plate_step_deg: 0.25
mode_spacing_mm: 4

plates: {driver: sim_plate, limits_deg: [-360, 360]}
awp: {driver: sim_plate, limits_deg: [-360, 360]}
stage: {driver: sim_stage, step_mm: 0.001}
counter: {driver: sim_counter, window_ns: 3}

# Errors and spreads are standard deviations. The seed draws each part's own value.
twin:
  seed: 2024
  zero_error_deg: 1000  # anywhere
  retardance_error_rad: 0.014
  backlash_deg: 0.05
  phase_error_rad: 2
  visibility: 0.994
  fibre_rotation_deg: 1000  # any rotation
  centre_error_mm: 0.02
  coupling_spread: 0.02
  pair_rate_hz: 5.2e+6
  dark_rate_hz: 200
  dead_time_ns: 22
  jitter_ps: 350
  afterpulsing: 0.005
  power_drift: 0.03
  phase_drift_rad: 0.05

  swapped_mounts: [[hwp_1_0, hwp_2_1]]
  reversed_mounts: [awp_hwp]
  reversed_modes: true
  signal_delay_ns: 23.5
  path_loss: 0.05
  polarization_loss: 0.02
  leakage: 0.002
  crosstalk: 0.005
  encoder_error_deg: 0.1
  background_rate_hz: 2000
