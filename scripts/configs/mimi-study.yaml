# The paper's comparison on Mimi's codes, sized for half an hour of one GPU. docs/paper-scale.md has the command.
size: medium
codebooks: 8
max_steps: 3000
warmup_steps: 200
batch_size: 32
crop_frames: 64
dropout: 0.1
save_steps: 1000
keep_last: 1
