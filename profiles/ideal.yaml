# A flawless twin with freely turning mounts. Shot noise and accidentals remain.
name: ideal
steps: 4
plate_step_deg: null

plates: {driver: sim_plate}
awp: {driver: sim_plate}
stage: {driver: sim_stage}
counter: {driver: sim_counter}

twin: {}
