# The twin of `sim`, with two half-wave plates a step, each over half its beams.
name: halves
steps: 4
layout: halves
plate_step_deg: 0.25
mode_spacing_mm: 4

mounts: {driver: sim_plate, limits_deg: [-360, 360]}
awp: {driver: sim_plate, limits_deg: [-360, 360]}
stage: {driver: sim_stage, step_mm: 0.001}
counter: {driver: sim_counter, window_ns: 3}

# Errors and spreads are standard deviations. The seed draws each part's own value.
twin:
  seed: 2024
  zero_error_deg: 0.28
  retardance_error_rad: 0.014
  backlash_deg: 0.05
  phase_error_rad: 0.07
  visibility: 0.994
  fibre_rotation_deg: 1.0
  centre_error_mm: 0.02
  coupling_spread: 0.02
  pair_rate_hz: 5.2e+6
  dark_rate_hz: 200
  dead_time_ns: 22
  jitter_ps: 350
  afterpulsing: 0.005
  power_drift: 0.03
  phase_drift_rad: 0.05
