# The paper's run. docs/paper-scale.md has the commands that make these corpora.
recipe: gir
size: paper
data:
  - corpora/jamendo:10
  - corpora/common-voice:1
  - corpora/fma:2

optimizer: adamw
learning_rate: 5e-5
final_learning_rate: 1e-6
weight_decay: 5e-2
warmup_steps: 10000
max_steps: 200000
batch_size: 16
crop_frames: 128
dtype: auto  # bf16 wherever the hardware has it
save_steps: 2000
