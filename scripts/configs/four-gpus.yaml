# accelerate launch --config_file scripts/configs/four-gpus.yaml ...
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 4
mixed_precision: "no"  # the trainer chooses bf16 itself
use_cpu: false
