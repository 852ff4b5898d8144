# The twin of `sim`, badly out of alignment. `qw calibrate --profile misaligned` mends it.
name: misaligned
steps: 4
plate_step_deg: 0.25
mode_spacing_mm: 4

plates: {driver: sim_plate, limits_deg: [-360, 360]}
awp: {driver: sim_plate, limits_deg: [-360, 360]}
stage: {driver: sim_stage, step_mm: 0.001}
counter: {driver: sim_counter, window_ns: 3}

twin:
  seed: 2024
  zero_error_deg: 1.5
  retardance_error_rad: 0.05
  backlash_deg: 0.3
  phase_error_rad: 0.5
  visibility: 0.98
  fibre_rotation_deg: 1000  # so many turns that any rotation is as likely
  centre_error_mm: 0.25
  coupling_spread: 0.1
  pair_rate_hz: 5.2e+6
  dark_rate_hz: 200
  dead_time_ns: 22
  jitter_ps: 350
  afterpulsing: 0.005
  power_drift: 0.03
  phase_drift_rad: 0.05
