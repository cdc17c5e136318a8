# The recipe of the bundled `mimi`, which `gir train` follows by default on Mimi's codes. Copy it to change it.
# For a small codec, the defaults of `gir train` do far better.
# The codec comes from the corpora. They should store all its codebooks and the pitch, with each speaker in one group.
recipe: gir-plus
size: small
codebooks: 8
crop_frames: 48
warmup_steps: 40
learning_rate: 0.003
weight_decay: 0.1
validation_batches: 12
calibration_clips: 0  # `gir calibrate` follows, on speakers who are in no corpus

stages:
  - phase: tokens
    max_core_minutes: 7
    batch_size: 8
    save_steps: 300
  - phase: voice
    max_core_minutes: 45
    batch_size: 32
    crop_frames: 36
    voice_prompt_frames: 32
    voice_focus: 1.5
    save_steps: 250
  - phase: pitch
    max_core_minutes: 14
    batch_size: 48
    crop_frames: 32
    save_steps: 250
