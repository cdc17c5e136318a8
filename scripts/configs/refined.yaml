# The recipe of the bundled `mimi`: a model with a refiner, from nothing.
# For a small codec, the defaults of `gir train` do far better.
# The codec comes from the corpora, which should store all its codebooks and keep each speaker in one group.
recipe: gir-plus
size: small
codebooks: 8
crop_frames: 48
warmup_steps: 40
weight_decay: 0.1
validation_batches: 12
calibration_clips: 0  # `gir calibrate` follows, on speakers who are in no corpus

stages:
  - phase: tokens
    max_core_minutes: 7
    batch_size: 8
    learning_rate: 3e-3
    save_steps: 300
  - phase: voice
    max_core_minutes: 45
    batch_size: 32
    crop_frames: 36
    voice_prompt_frames: 32
    voice_focus: 1.5
    learning_rate: 3e-3
    save_steps: 250
